"""Leaving out the entries (i, i)."""

from __future__ import annotations

from ...kernels.pairs import Pairs
from .pair_rule import PairRule


class OffDiagonal(PairRule):
    def restrict(self, pairs: Pairs, rows: range, cols: range) -> Pairs:
        diagonal = rows.start - cols.start
        return pairs.skipping(diagonal, diagonal)
