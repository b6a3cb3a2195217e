"""Keeping only the pairs with equal keys."""

from __future__ import annotations

import dataclasses

from ...kernels.pairs import Pairs
from .pair_rule import PairRule, StoredKeys


@dataclasses.dataclass(frozen=True)
class Within(PairRule):
    keys: StoredKeys

    def restrict(self, pairs: Pairs, rows: range, cols: range) -> Pairs:
        return pairs._replace(groups=self.keys.read(rows, cols))
