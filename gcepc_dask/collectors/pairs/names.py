"""Leaving out the pairs of equal names, which are the diagonal where two lists of names differ."""

from __future__ import annotations

import dataclasses

from ...kernels.pairs import Pairs
from .pair_rule import PairRule, StoredKeys


@dataclasses.dataclass(frozen=True)
class DifferentNames(PairRule):
    names: StoredKeys

    def restrict(self, pairs: Pairs, rows: range, cols: range) -> Pairs:
        return pairs._replace(names=self.names.read(rows, cols))
