"""A task holds dense vectors, and sifts their pairs for a selection; `kernels/sieve` says how."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from ..kernels.sieve.sieving import LISTED_ENTRIES
from ..planning import rates
from ..planning.budget import MIB
from ..planning.cost import Cost
from ..planning.cuts import UNEVEN
from ..planning.memory import Memory
from ..planning.setting import Setting
from ..worker.sifted import Panel, SiftedSums, held_dtype
from .method import Assignment, Method, Recipe

# The margin of a code grows with its length, and a patch of longer ones leaves the cache.
_LONGEST = 2**14
# Squares of values within this factor of 1 neither overflow nor vanish.
_MODERATE = 1e60
# A vector's geometry, norm, floor and terms.
_VECTOR_BYTES = 160
_AMPLE_BYTES = 168 * MIB
# How many of a row's entries a threshold is taken to keep.
_REACHING = 20
# The part of a product that is summed before a threshold drops its patch.
_SUMMED = 0.35


class SieveMemory(Memory):
    holds_shares = False
    spills = 0

    @functools.cached_property
    def held(self) -> Any:
        """The vectors with their codes, B's a second time, and what is kept of the pairs."""
        workload, height, width = self.workload, self.task.height, self.task.width
        down, across = (
            workload.a.height * (held_dtype(x.dtype).itemsize + 2) + _VECTOR_BYTES
            for x in (workload.a, workload.b)
        )
        if k := workload.query.top_k:
            kept = 16 * np.minimum(k, width) * height * (2 if self.setting.mirrored else 1)
        else:
            kept = 48 * np.minimum(self.task.cells, LISTED_ENTRIES + 6 * width)
        return (height * down + width * (across + 2 * workload.a.height) + kept) * UNEVEN

    @property
    def _unused(self) -> int:
        """Of what is set aside for slabs, since it reads small ones."""
        return 3 * self.budget.slab

    @property
    def fits(self) -> Any:
        return self.held <= self.room + self._unused

    @property
    def excess(self) -> Any:
        return self.held / _AMPLE_BYTES

    @property
    def peak(self) -> int:
        needed = max(0, self.held + self.sides - self._unused)
        return int(self.budget.worker_bytes(min(needed, self.budget.room)))


class SieveCost(Cost):
    @property
    def _exact_entries(self) -> Any:
        """Of one task. As a row's floor rises, ever fewer of its pairs pass."""
        task, k, tiling = self.task, self.workload.query.top_k, self.tiling
        if not k:
            return task.height * np.minimum(task.width, _REACHING / tiling.n)
        panels = tiling.n if self.setting.spans_panels else 1
        width = np.maximum(task.width * panels, k)
        each = np.minimum(task.width, k * (1 + np.log(width / k)) / panels)
        return task.height * each * (2 - tiling.on_diagonal if self.setting.mirrored else 1)

    def encoding(self) -> Any:
        (a, b), tiling = self.task.entries_read, self.tiling
        coded = (tiling.dask_tasks * a + tiling.tasks * b) * (1 - tiling.on_diagonal / 2)
        return coded * rates.CODE_ENTRY + tiling.dask_tasks * rates.SIEVE_TASK

    def multiplying(self) -> Any:
        length = self.a.height
        summed = 1.0 if self.workload.query.top_k else _SUMMED
        sifting = self.multiplications * rates.SIEVE_PRODUCT * (summed + 16 / length)
        exact = self._exact_entries * (rates.EXACT_ENTRY + length * rates.EXACT_PRODUCT)
        return self.tiling.tasks * (sifting + exact)

    def writing(self) -> Any:
        """No cell is written, and what a row keeps is merged for every panel."""
        k = self.workload.query.top_k
        kept = self.task.height * (np.minimum(k, self.task.width) if k else 1)
        return self.tiling.m * self.tiling.n * (kept * 2 * rates.SUM_ENTRY + rates.READ_PIECE)


class Sieve(Method):
    name = "sieve"
    memory_model = SieveMemory
    cost_model = SieveCost
    ranks_both_ways = gives_entries = True
    # Its cost counts what the candidates take.
    candidates_penalty = 1.05

    @classmethod
    def suits(cls, setting: Setting) -> bool:
        """It takes every order, and the metrics that have a geometry."""
        workload, query, numerics = setting.workload, setting.workload.query, setting.numerics
        has_floor = query.top_k is not None or query.least_merit > 0
        has_floor |= query.metric.is_distance and query.threshold is not None
        operands = workload.a, workload.b
        dense = not any(x.sparse for x in operands) and 0 < workload.a.height <= _LONGEST
        in_range = all(
            x.profile.smallest > 1 / _MODERATE
            and x.profile.largest < (_MODERATE if x.dtype.kind == "f" else 2**53)
            for x in operands
        )
        # The plain product of an infinity is an entry, and that of other metrics is NaN.
        in_range &= numerics.finite or not query.metric.is_the_sum
        real = numerics.working == np.float64
        return (
            query.metric.has_geometry
            and has_floor
            and dense
            and in_range
            and setting.at_one_go
            and real
        )

    def recipe(self, assignment: Assignment) -> Recipe:
        operands, workload = self.operands, self.layout.workload
        rows, cols = self.layout.window(assignment.i, assignment.j)
        down, across = operands.tables or (None, None)
        a, b = Panel(operands.a, down, rows).crop(), Panel(operands.b, across, cols).crop()
        arguments = self.arithmetic, a, b, workload.gram, workload.query
        return Recipe(functools.partial(SiftedSums, *arguments))
