"""Okapi BM25, with the idf that Lucene uses. `Matrix.bm25` has the formula."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from ..matrices.matrix import Matrix
from ..matrices.windowed import Windowed
from ..memory import blocks
from ..memory.blocks import Block
from ..views.mapped import Change, mapped
from ..views.vectors import Vector
from .checks import real_number, refuse_complex
from .lazy import Lazy, Resolver, floating
from .scale import lined_up


def bm25(matrix: Matrix, k1: Any, b: Any) -> Matrix:
    refuse_complex(matrix, "bm25")
    return _Bm25(matrix, real_number("k1", k1, least=0), real_number("b", b, least=0, most=1))


class _Bm25(Lazy):
    def __init__(self, base: Matrix, k1: float, b: float) -> None:
        super().__init__(base, "bm25")
        self._k1, self._b, self.dtype = k1, b, floating(base.dtype)

    @property
    def step(self) -> str:
        return f"bm25({self._k1!r}, {self._b!r})"

    def view(self, resolver: Resolver) -> Windowed:
        frequencies = resolver.totals(self.base, axis=0).count
        lengths, count = resolver.totals(self.base, axis=1).sum, self.shape[0]
        idf = np.log1p((count - frequencies + 0.5) / (frequencies + 0.5))
        relative = lengths / (lengths.sum() / max(1, count) or 1.0)
        damping = self._k1 * (1 - self._b + self._b * relative)
        change = _Saturate(resolver.vector(damping), resolver.vector(idf * (self._k1 + 1)))
        return mapped(resolver.readable(self.base), change)


@dataclasses.dataclass(frozen=True)
class _Saturate(Change):
    """v / (v + its row's damping) · its column's weight."""

    damping: Vector
    weights: Vector
    step = "saturate"

    def dtype(self, given: np.dtype) -> np.dtype:
        return floating(given)

    def crop(self, rows: range, cols: range) -> Change:
        return _Saturate(self.damping.crop(rows), self.weights.crop(cols))

    def apply(self, block: Block, row: int, col: int) -> Block:
        values = blocks.values(block)
        changed = np.zeros_like(values, np.float64)
        with np.errstate(all="ignore"):
            divisors = values + lined_up(self.damping, 0, block, row, col)
            np.divide(values, divisors, out=changed, where=values != 0)
            changed *= lined_up(self.weights, 1, block, row, col)
        return blocks.with_values(block, changed)
