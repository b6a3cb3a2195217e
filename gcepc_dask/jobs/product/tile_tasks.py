"""The Dask tasks of a product: what each one reads, computes and writes."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np
from dask.delayed import Delayed

from gcepc_storage import blocks
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.windowed import Windowed

from ...cluster.nodes import node
from ...cluster.round import PRODUCTS
from ...coding.code import code_of
from ...kernels.query import Query
from ...planning.budget import HELD_COPIES, whole_bytes
from ...planning.layout import Layout
from ...worker import select_tasks, shuffle_tasks, tasks
from ...worker.output import Finish, Target
from ...worker.shares import Share, shares_of
from ...worker.tasks import Arithmetic
from .sources import Sources


class TileTasks:
    """Tiles go to the first of `folders`, and everything on the way to the second."""

    def __init__(
        self, layout: Layout, sources: Sources, folders: tuple[TileFolder, TileFolder]
    ) -> None:
        self._layout, self._sources, (self._folder, self._scratch) = layout, sources, folders
        self._code, self._query = code_of(layout.scheme), layout.load.query
        budget, numerics, summation = (
            layout.setting.budget,
            layout.numerics,
            layout.setting.summation,
        )
        self._how = Arithmetic(
            working=numerics.working,
            finite=numerics.finite,
            slab=budget.slab,
            hold=int(layout.room / HELD_COPIES),
            whole=int(layout.setting.whole_room(layout.room)),
            blas_threads=budget.blas_threads,
            **dataclasses.asdict(summation),
        )
        self.merges = bool(self._query.top_k) and not layout.whole_rows
        """Whether each tile gives only candidates for its rows' `top_k`."""

    def product(self, i: int, j: int, band: range, slot: int, noise: float | None) -> Delayed:
        """A slot of the round over `band` for the group of tile (i, j).

        With the `noise` of its decoding, its response is the finished tile.
        """
        layout, method = self._layout, self._layout.setting.method
        down, across = layout.panels_of(i, j)
        a, b = self._sources.matrices
        if method == "rows":
            left = a.transposed().crop(down[0], band)
            (share,) = shares_of(self._code, slot, "b", b, band, across, None)
            arguments = self._how, self._target(i, j), left, share
            return node(PRODUCTS, functools.partial(tasks.row_product, *arguments))
        if method == "slabs":
            operands = a.crop(a.whole[0], down[0]), b.crop(b.whole[0], across[0])
            banded = functools.partial(shuffle_tasks.banded_product, self._how, self._target(i, j))
            return node(PRODUCTS, functools.partial(banded, *operands, self._scratch))
        held = None
        if method == "join":
            if not (buckets := self._sources.buckets(down[0])):
                return node(PRODUCTS, functools.partial(tasks.no_entries, self._target(i, j)))
            (a, b), band = buckets, buckets[0].whole[0]
            held = whole_bytes(*(x.window_bytes(*x.whole) for x in buckets))
        across = [range(b.shape[1])] if layout.whole_rows else across
        same = a is b and down == across and not self._code.mixes
        shares = self._shares(slot, band, (a, b), (down, across), same)
        if noise is not None and self._query.selects:
            return self._selecting(i, j, shares, held)
        dense, finish = layout.accumulates_densely(i, j, held), None
        if noise is not None:
            target, finish = self._target(i, j), self._finish(i, j, noise)
        else:
            rows, cols = (range(max(map(len, panels))) for panels in (down, across))
            target = Target(self._scratch, rows, cols, self._response_dtype, not dense)
        multiply = functools.partial(
            tasks.product_sum, self._how, dense, target, finish, self._scratch
        )
        if not layout.holds_shares:
            # An unmixed share is a window of the store, and streaming it needs no node.
            return node(PRODUCTS, functools.partial(multiply, *shares))
        allowance = int(layout.room / HELD_COPIES / len(shares))
        encodings = (functools.partial(tasks.encode, s, allowance, self._how.slab) for s in shares)
        return node(PRODUCTS, multiply, *(node("encode", encoding) for encoding in encodings))

    @property
    def _response_dtype(self) -> np.dtype:
        unrounded = self._how.single and not self._how.rows_per_sum
        return np.dtype(np.float32) if unrounded else self._how.working

    def _shares(
        self,
        slot: int,
        band: range,
        matrices: tuple[Windowed, Windowed],
        panels: tuple[list[range], list[range]],
        same: bool,
    ) -> list[Share]:
        """a, b, a, b, …; or only a, if it is multiplied by itself."""
        tables, metric = self._sources.tables or (None, None), self._query.metric
        sides: Any = zip("a" if same else "ab", matrices, panels, tables, strict=False)
        found = [shares_of(self._code, slot, x, m, band, p, t, metric) for x, m, p, t in sides]
        return [share for pair in zip(*found, strict=True) for share in pair]

    def _selecting(self, i: int, j: int, shares: list[Share], held: float | None) -> Delayed:
        layout, target = self._layout, self._target(i, j)
        columns = layout.occupied(1) if layout.whole_rows else [j]
        panels = [
            (
                blocks.shift(layout.b_panels[x], -target.cols.start),
                layout.accumulates_densely(i, x, held),
            )
            for x in columns
        ]
        selecting = select_tasks.Selecting(
            self._how,
            self._finish(i, j, 0.0),
            searching=layout.setting.method == "search",
            dense_cells=max(1, layout.room // layout.setting.cell_bytes),
            scratch=self._scratch,
            a=shares[0],
            b=shares[-1],
            gram=layout.load.gram and held is None,
        )
        return node(PRODUCTS, functools.partial(selecting.write, target, panels))

    def _window(self, i: int, j: int) -> tuple[range, range]:
        layout = self._layout
        whole = range(layout.load.b.width)
        return layout.a_panels[i], whole if layout.whole_rows else layout.b_panels[j]

    def _final(self, rows: range, cols: range) -> Target:
        numerics, sparse = self._layout.numerics, self._layout.load.sparse_answer
        checks = numerics.checked, numerics.finite
        return Target(self._folder, rows, cols, numerics.dtype, sparse, *checks)

    def _target(self, i: int, j: int) -> Target:
        if self.merges:
            return Target(self._scratch, *self._window(i, j), self._how.working, sparse=True)
        return self._final(*self._window(i, j))

    def _finish(self, i: int, j: int, noise: float) -> Finish:
        window, tables = self._window(i, j), self._sources.tables
        if tables:
            down, across = (x.crop(w, x.whole[1]) for x, w in zip(tables, window, strict=True))
            tables = down, across
        mixing = noise, self._code.mixes, self._layout.numerics.whole
        return Finish(self._query, window[0], window[1], self._how.working, tables, *mixing)

    def sum(
        self, i: int, j: int, terms: list[tuple[float, StoredMatrix]], noise: float | None
    ) -> Delayed:
        """Add weighted responses up: to tile (i, j), or with no `noise` yet, to a partial sum."""
        target, finish = self._target(i, j), None
        if noise is None:
            sparse = all(matrix.sparse for _, matrix in terms)
            rows, cols = map(range, target.shape)
            target = Target(self._scratch, rows, cols, self._how.working, sparse)
        else:
            finish = self._finish(i, j, noise)
        return node("decode", functools.partial(tasks.combine, self._how, terms, target, finish))

    def merge(self, i: int, candidates: list[StoredMatrix]) -> Delayed:
        """The answer's tile for panel i of A, from the best of each of its tiles."""
        load, working = self._layout.load, self._how.working
        rows, cols = self._layout.a_panels[i], range(load.b.width)
        tiles = (matrix.tiles[0] for matrix in candidates)
        whole = StoredMatrix(self._scratch.location, load.shape, working, True, tiles)
        finish = Finish(Query(top_k=self._query.top_k), rows, cols, working)
        arguments = whole, finish, self._final(rows, cols), self._how.slab // 2
        return node("decode", functools.partial(select_tasks.merge_candidates, *arguments))
