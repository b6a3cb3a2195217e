"""Keeping the k best of each row's entries that reach a threshold."""

from __future__ import annotations

import dataclasses

import numpy as np

from gcepc_storage.memory.blocks import Block

from ..kernels.pairs import Pairs
from ..kernels.selection import Rule, select
from .threshold import Threshold


@dataclasses.dataclass(frozen=True)
class TopK(Threshold):
    """Ties go to the lowest column."""

    k: int = dataclasses.field(kw_only=True)

    def _rule(self, width: int, pairs: Pairs) -> Rule:
        return super()._rule(min(width, self.k), pairs)

    def merge(self, earlier: Block, later: Block) -> Block:
        return select(super().merge(earlier, later), 0, self._rule(earlier.shape[1], Pairs()))

    def floors(self, earlier: Block) -> np.ndarray:
        floors = super().floors(earlier)
        full = np.flatnonzero(np.diff(earlier.indptr) == self.k)
        if not len(full):
            return floors
        values = earlier.data[earlier.indptr[full, None] + np.arange(self.k)]
        worst = self.order.merits(values).min(axis=1)
        floors[full] = np.where(worst > self.threshold, worst, floors[full])
        return floors
