"""The Dask tasks of a product: which sums each one takes, and how and where it writes them."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np
from dask.delayed import Delayed

from gcepc_storage.memory import blocks
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.store.tile import Tile

from ...cluster.nodes import node
from ...cluster.round import PRODUCTS
from ...coding.code import code_of
from ...coding.decoder import minimal_decoding
from ...collectors.pairs.pair_rule import PairRule
from ...kernels.scaling import Noise
from ...methods.method import Assignment, Method
from ...targets.answer import Answer
from ...targets.scratch import Scratch
from ...targets.target import Target
from ...worker.checkpoints import Saving
from ...worker.finish import Filling, Finish, MetricFinish
from ...worker.sifted import write_both_ways
from ...worker.stored_vectors import RawOperands
from ...worker.sums import Candidates, WeightedSums
from ...worker.tile import TileTask, write_tile

Terms = list[tuple[float, StoredMatrix]]


class TileTasks:
    """The answer's tiles go to `folder`, and all else to the method's scratch space."""

    def __init__(
        self, method: Method, pair_rules: tuple[PairRule, ...], folder: TileFolder
    ) -> None:
        self.method, self.layout, self._folder = method, method.layout, folder
        numerics, query = self.layout.numerics, self.layout.workload.query
        self._working, self._code = numerics.working, code_of(self.layout.scheme)
        self._pair_rules = pair_rules
        self._task: Callable[..., TileTask] = functools.partial(
            TileTask, arithmetic=method.arithmetic, scratch=method.scratch
        )
        healthy = minimal_decoding(self._code, self.layout.accuracy)
        assert healthy is not None
        self._noise_of_one = healthy.noise
        self.merges = bool(query.top_k) and not self.layout.spans_panels
        """Whether each tile gives only candidates for its rows' `top_k`."""

    def product(self, assignment: Assignment, saving: Saving | None) -> Delayed:
        """The task of one slot."""
        recipe, i, j = self.method.recipe(assignment), assignment.i, assignment.j
        if self.layout.both_ways and i != j:
            task, mirror = (self._finishing(*tile, self._noise_of_one) for tile in ((i, j), (j, i)))
            write = functools.partial(write_both_ways, task, mirror, recipe.sums, saving)
            return node(PRODUCTS, write)
        if assignment.is_final:
            task = self._finishing(i, j, self._noise_of_one)
        else:
            task = self._task(self._response(i, j, recipe.dense))
        task = dataclasses.replace(task, saving=saving)
        encodings = (node("encode", encoding) for encoding in recipe.encodings)
        return node(PRODUCTS, functools.partial(write_tile, task, recipe.sums), *encodings)

    def partial_sum(self, i: int, j: int, terms: Terms) -> Delayed:
        """Add some of the weighted responses of tile (i, j)."""
        height, width = map(len, self.layout.window(i, j))
        sparse = all(response.sparse for _, response in terms)
        target = Scratch.of_shape(self.method.scratch, (height, width), self._working, sparse)
        return self._adding(self._task(target), terms)

    def last_sum(self, i: int, j: int, terms: Terms, noise: float) -> Delayed:
        """Add the rest of them, and finish the tile. `noise` is that of its decodings."""
        return self._adding(self._finishing(i, j, noise), terms)

    def merge(self, i: int, tiles: list[Tile]) -> Delayed:
        """The answer's tile for panel i of A, from the best of each of its tiles."""
        workload, method, rows = self.layout.workload, self.method, self.layout.a_panels[i]
        stored = StoredMatrix(method.scratch.location, workload.shape, self._working, True, tiles)
        collector = workload.query.collector(self._working, 0.0, pair_rules=())
        task = self._task(self._answer(rows, range(workload.b.width)), collector=collector)
        sums = Candidates(stored, rows, method.arithmetic.slab_bytes // 2)
        return node("decode", functools.partial(task.write, sums))

    def _adding(self, task: TileTask, terms: Terms) -> Delayed:
        sums = WeightedSums(self.method.arithmetic, terms)
        return node("decode", functools.partial(task.write, sums))

    def _response(self, i: int, j: int, dense: bool) -> Target:
        height, width = (max(map(len, panels)) for panels in self.layout.panels_of(i, j))
        summation = self.layout.setting.summation
        unrounded = summation.single and not summation.rows_per_sum
        dtype = np.dtype(np.float32) if unrounded else self._working
        return Scratch.of_shape(self.method.scratch, (height, width), dtype, sparse=not dense)

    def _answer(self, rows: range, cols: range) -> Target:
        numerics, sparse = self.layout.numerics, self.layout.workload.sparse_answer
        keeps_zeros = numerics.query.metric.is_distance
        return Answer(
            self._folder, rows, cols, numerics.dtype, sparse, numerics.may_overflow, keeps_zeros
        )

    def _finishing(self, i: int, j: int, noise: float) -> TileTask:
        """The task that takes all of a tile's sum through the metric and the collector."""
        layout, (rows, cols) = self.layout, self.layout.window(i, j)
        target = self._answer(rows, cols)
        if self.merges:
            target = Scratch(self.method.scratch, rows, cols, self._working, sparse=True)
        panels = [layout.b_panels[panel] for panel in layout.summed_panels(j)]
        # The columns near a row's own are often its best, and a high floor early saves work.
        panels.sort(key=lambda panel: rows[len(rows) // 2] not in panel)
        rules = tuple(rule.crop(rows, cols) for rule in self._pair_rules)
        return self._task(
            target,
            finish=self._finish(rows, cols, noise),
            collector=layout.workload.query.collector(self._working, layout.numerics.slack, rules),
            panels=[blocks.shift(panel, -cols.start) for panel in panels],
        )

    def _finish(self, rows: range, cols: range, noise: float) -> Finish:
        numerics, tables = self.layout.numerics, self.method.operands.tables
        if not tables or self.method.gives_entries:
            return Finish()
        rounding = Noise(noise, self._code.mixes, numerics.integral)
        down, across = tables[0].crop(rows), tables[1].crop(cols)
        finish = MetricFinish(down, across, rounding, numerics.may_overflow)
        query = numerics.query
        if query.metric.fills_zeros and not self.method.lists_cells:
            least = -math.inf if query.needs_every_sum else query.least_merit - numerics.slack
            finish = dataclasses.replace(finish, filling=Filling(least, query.absolute))
        if not numerics.query.metric.reads_vectors:
            return finish
        operands, slab_bytes = self.method.operands, self.method.arithmetic.slab_bytes
        raw = RawOperands(operands.a, operands.b, self.layout.workload.gram, slab_bytes)
        return dataclasses.replace(finish, raw=raw.crop(rows, cols), doubt=numerics.doubt(noise))
