"""As `rows`, for a dense B that is too large to hold.

The tile's entries of A are dealt to the slabs of B first. Then both are read once, in order, and
nearly all the memory is left to the accumulator.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block
from gcepc_storage.store.folder import TileFolder

from ..kernels import buckets
from ..kernels.rules import STRIP_BYTES
from ..kernels.state import State
from ..planning import rates
from ..planning.cuts import UNEVEN
from ..planning.setting import Setting
from ..worker.checkpoints import Checkpoint
from ..worker.context import while_wanted
from ..worker.shuffle_tasks import SORTING_BYTES, Spill, deal_by_bands
from ..worker.sums import Part
from .method import Assignment, Recipe
from .rows import Rows, RowsCost, RowsMemory, StreamedSums


class SlabsMemory(RowsMemory):
    takes_all_room = True

    @functools.cached_property
    def held(self) -> Any:
        return self.task.cells * self.setting.cell_bytes * UNEVEN

    @property
    def fits(self) -> Any:
        return self.held <= self.room + 2 * self.budget.slab

    @property
    def largest_accumulator(self) -> Any:
        return self.held


class SlabsCost(RowsCost):
    def moving(self) -> Any:
        """What is dealt is removed at once, so its pages are used again and again."""
        dealt = self.tiling.n * self.a.entries
        return dealt * (rates.JOIN_ENTRY / 2 + 2 * rates.READ_BYTE * (self.a.entry_bytes + 4))


@dataclasses.dataclass(frozen=True)
class DealtSums(StreamedSums):
    scratch: TileFolder

    def of(self, part: Part) -> Iterator[Block]:
        rows, cols = self.rows[blocks.as_slice(part.rows)], self.cols[blocks.as_slice(part.cols)]
        arithmetic, inner = self.arithmetic, self.a.whole[0]
        # Every tile reads all of B, so its slabs are small enough to stay in the cache.
        row_bytes = max(1, max(len(cols), self.b.grain[1]) * arithmetic.working.itemsize)
        height = min(max(1, arithmetic.slab_bytes // 4 // row_bytes), buckets.TALLEST_BAND)
        slabs = list(blocks.steps(inner, height))
        edges = np.array([0, *(slab.stop for slab in slabs)])
        piece = min(arithmetic.at_once_room // 3, 8 * arithmetic.slab_bytes)
        spills = deal_by_bands(self.a, inner, rows, edges, self.scratch, piece)
        try:
            total = self._total(spills, slabs, rows, cols, part.checkpoint)
        finally:
            for spill in spills:
                spill.discard(self.scratch)
        step = max(1, STRIP_BYTES // max(1, total[:1].nbytes))
        return (total[top : top + step] for top in range(0, len(total), step))

    def _total(
        self,
        spills: list[Spill],
        slabs: list[range],
        rows: range,
        cols: range,
        checkpoint: Checkpoint,
    ) -> Block:
        working, b = self.arithmetic.working, self.b.crop(self.b.whole[0], cols)
        total = blocks.allocate((len(rows), len(cols)), working)
        room = blocks.allocate((max(map(len, slabs), default=0), len(cols)), b.dtype)
        sizes = np.sum([np.zeros(len(slabs)), *(x.counts[:, 1] for x in spills)], axis=0)
        groups = blocks.cut_by_weight(sizes * SORTING_BYTES, self.arithmetic.slab_bytes)
        steps = ((group, number) for group in groups for number in group if sizes[number])
        left_to_do = while_wanted(checkpoint.steps(steps, State.of(lambda: [total])))
        for group, own in itertools.groupby(left_to_do, key=lambda step: step[0]):
            stored = (spill.matrices[0] for spill in spills)
            dealt = [blocks.cast(x.read(group, x.whole[1]), working) for x in stored]
            for _, number in own:
                slab = b.read_reusing(slabs[number], cols, room[: len(slabs[number])])
                slab = np.ascontiguousarray(slab, working)
                for entries in dealt:
                    buckets.add_dealt(entries, number - group.start, rows.start, slab, total)
        return total


class Slabs(Rows):
    name = "slabs"
    memory_model = SlabsMemory
    cost_model = SlabsCost

    @classmethod
    def suits(cls, setting: Setting) -> bool:
        return super().suits(setting) and not setting.workload.b.sparse

    def recipe(self, assignment: Assignment) -> Recipe:
        operands = self.cropped(assignment)
        return Recipe(functools.partial(DealtSums, self.arithmetic, *operands, self.scratch))
