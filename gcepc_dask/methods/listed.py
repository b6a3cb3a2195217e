"""A task holds both panels, and sums only the pairs of a mask, or of equal keys."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from gcepc_storage.memory.blocks import Block

from ..kernels.listed import STRIP_PAIRS, listed_sums
from ..planning import rates
from ..planning.cost import Cost
from ..planning.memory import Memory
from ..planning.setting import Setting
from ..worker.panel_sums import UnspilledSums
from ..worker.slabs import built
from ..worker.sums import Cut, Part
from .panels import Panels

# A panel is held as it is read, in the working dtype, and turned.
_COPIES = 3
_STRIP_BYTES = 64 * STRIP_PAIRS


class ListedMemory(Memory):
    holds_shares = False
    spills = 0
    excess = 0.0

    @functools.cached_property
    def held(self) -> Any:
        item, sides = self.setting.numerics.working.itemsize, (self.workload.a, self.workload.b)
        return _COPIES * sum(
            entries * (item + 4 * x.sparse) + 8 * x.height * x.sparse
            for x, entries in zip(sides, self.task.share_entries, strict=True)
        )

    def is_dense(self, room: Any, sparse_fits: Any) -> Any:
        return np.False_

    @property
    def fits(self) -> Any:
        return (self.held <= self.room) & (self.sides <= self.budget.room / 2)

    @property
    def largest_accumulator(self) -> Any:
        return self.held + _STRIP_BYTES


class ListedCost(Cost):
    @property
    def _pairs(self) -> Any:
        return (self.workload.pairs.listed or 0) * self.tiling.computed

    def multiplying(self) -> Any:
        a, b = self.a, self.b
        if a.sparse or b.sparse:
            # Pairs favour long vectors, but it is the shorter of the two that is walked.
            length = 2 * min(x.entries / max(1, x.width) for x in (a, b) if x.sparse)
            each = length * rates.SCATTER_PRODUCT
        else:
            each = a.height * rates.LISTED_PRODUCT
        turning = self.tiling.tasks * sum(self.task.share_entries) * rates.LISTED_ENTRY
        return turning + self._pairs * (rates.LISTED_PAIR + each)

    def writing(self) -> Any:
        return self.workload.answer_entries * 12 * rates.WRITE_BYTE


class ListedSums(UnspilledSums):
    def of(self, part: Part) -> Iterator[Block] | Cut:
        pair, arithmetic = self._pair(part), self.arithmetic
        one_pair = len(part.rows) == len(part.cols) == 1
        if sum(x.most_bytes() for x in pair) > arithmetic.held_bytes and not one_pair:
            return self._cut(part, pair)
        a = built(pair[0], arithmetic.slab_bytes)
        b = a if pair[1] is pair[0] else built(pair[1], arithmetic.slab_bytes)
        return listed_sums(a, b, part.pairs(), arithmetic.working)


class Listed(Panels):
    name = "listed"
    memory_model = ListedMemory
    cost_model = ListedCost
    selecting_sums = ListedSums
    takes_bands = False
    lists_cells = True

    @classmethod
    def suits(cls, setting: Setting) -> bool:
        return setting.at_one_go and setting.workload.pairs.listed is not None
