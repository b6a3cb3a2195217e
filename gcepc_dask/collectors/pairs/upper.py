"""Leaving out the entries below the diagonal."""

from __future__ import annotations

from ...kernels.pairs import Pairs
from .pair_rule import PairRule


class Upper(PairRule):
    def restrict(self, pairs: Pairs, rows: range, cols: range) -> Pairs:
        return pairs.skipping(-(2**62), rows.start - cols.start - 1)
