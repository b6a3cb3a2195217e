"""A is stored by columns, which a task streams past a panel of B that it holds."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block

from ..kernels.accumulators import RowProducts
from ..planning import rates
from ..planning.budget import HELD_COPIES
from ..planning.cost import Cost
from ..planning.memory import Memory
from ..planning.reading import Reading, byte_seconds, reading
from ..planning.setting import Setting
from ..worker.shares import Share
from ..worker.slabs import Arithmetic, built, streamed_strips
from ..worker.sums import Part, Sums
from .method import Assignment, Method, Recipe


class RowsMemory(Memory):
    holds_shares = False
    spills = 0

    @classmethod
    def side_bytes(cls, setting: Setting, height: Any, width: Any) -> Any:
        """Rows pass through, and take memory only if they have a table."""
        return super().side_bytes(setting, height * setting.numerics.scaled, width)

    @functools.cached_property
    def held(self) -> Any:
        b = self.workload.b
        size = self.task.b_entries * b.entry_bytes + 8.0 * b.height * b.sparse
        # It is read in slabs, which are then stacked; and shifting may double its entries.
        return size * (2.2 * (1 + self.workload.query.metric.fills_zeros) if b.sparse else 1.1)

    def is_dense(self, room: Any, sparse_fits: Any) -> Any:
        return np.False_

    @property
    def fits(self) -> Any:
        return self.held <= self.room

    @property
    def largest_accumulator(self) -> Any:
        return HELD_COPIES * self.share_bytes(self.task.a_entries, self.task.b_entries)


class RowsCost(Cost):
    @functools.cached_property
    def reads(self) -> list[Reading]:
        a, tiling = self.a, self.tiling
        size = tiling.n * tiling.computed * (a.entries * a.entry_bytes + 16.0 * a.width)
        passes = tiling.m * tiling.computed
        of_b = reading(self.b, tiling.n, tiling.bands, passes, self.setting.budget)
        return [Reading(size * byte_seconds(a), size, retiled=False), of_b]

    @property
    def scattered_bytes(self) -> Any:
        return self.memory.held

    def multiplying(self) -> Any:
        unsorted = self.task.share_entries[0] * (0.7 * rates.LINK_ENTRY if self.b.sparse else 0)
        return super().multiplying() - self.tiling.tasks * unsorted


@dataclasses.dataclass(frozen=True)
class StreamedSums(Sums):
    """Of the window `rows` × `cols` of AᵀB."""

    arithmetic: Arithmetic
    a: Windowed
    b: Windowed
    rows: range
    cols: range

    def of(self, part: Part) -> Iterator[Block]:
        rows, cols = self.rows[blocks.as_slice(part.rows)], self.cols[blocks.as_slice(part.cols)]
        slab_bytes, left = self.arithmetic.slab_bytes, self.a.transposed()
        held = built(Share.window(self.b).columns(cols), slab_bytes)
        products = RowProducts(blocks.cast(held, self.arithmetic.working), reuse=True)
        del held
        yield from streamed_strips(left, rows, products, slab_bytes // 2)


class Rows(Method):
    name = "rows"
    memory_model = RowsMemory
    cost_model = RowsCost

    @classmethod
    def suits(cls, setting: Setting) -> bool:
        return setting.at_one_go and setting.workload.a.column_major

    def cropped(self, assignment: Assignment) -> tuple[Windowed, Windowed, range, range]:
        """A and B for a task, and its window."""
        a, b = self.operands.prepared()
        rows, cols = self.layout.window(assignment.i, assignment.j)
        return a.crop(a.whole[0], rows), b.crop(b.whole[0], cols), rows, cols

    def recipe(self, assignment: Assignment) -> Recipe:
        return Recipe(functools.partial(StreamedSums, self.arithmetic, *self.cropped(assignment)))
