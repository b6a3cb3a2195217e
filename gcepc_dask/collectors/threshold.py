"""Keeping the entries that reach a threshold, among the pairs that are wanted."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Iterator

import numpy as np

from gcepc_storage.matrices.ranking import Order
from gcepc_storage.memory.blocks import Block

from ..kernels.pairs import Pairs
from ..kernels.selection import Rule, select
from .collector import Collector
from .pairs.pair_rule import PairRule

_INT64 = np.iinfo(np.int64)
_NO_PAIRS = Pairs(skipped_from=_INT64.min, skipped_to=_INT64.max)


@dataclasses.dataclass(frozen=True)
class Threshold(Collector):
    """NaN is never kept, and 0 only as a distance."""

    dtype: np.dtype
    """Of the entries."""
    threshold: float = -math.inf
    """As a merit: for distances, the negative of the largest."""
    slack: float = 0.0
    """How far below the threshold rounding may have put an entry that reaches it."""
    pair_rules: tuple[PairRule, ...] = ()
    order: Order = Order.LARGEST

    def collect(self, strips: Iterable[Block], rows: range, cols: range) -> Iterator[Block]:
        rule, top = self.rule(rows, cols), 0
        for strip in strips:
            yield select(strip, top, rule)
            top += strip.shape[0]

    def rule(self, rows: range, cols: range) -> Rule:
        """For the compiled loops, within a window."""
        pairs = Pairs()
        for pair_rule in self.pair_rules:
            pairs = pair_rule.restrict(pairs, rows, cols)
        return self._rule(len(cols), pairs)

    def _rule(self, width: int, pairs: Pairs) -> Rule:
        if self.dtype.kind != "i":
            lowest = float(self.threshold - self.slack)
            return Rule(width, float(self.threshold), lowest, pairs, int(self.order))
        least = math.ceil(min(max(self.threshold, _INT64.min), _INT64.max))
        pairs = _NO_PAIRS if self.threshold > _INT64.max else pairs
        return Rule(width, least, least, pairs, int(self.order))

    def floors(self, earlier: Block) -> np.ndarray:
        """The least merit that each row can still keep, given what it kept of other columns."""
        return np.full(earlier.shape[0], self.threshold - self.slack)
