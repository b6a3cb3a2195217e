"""1 for every value that is not zero; of kept distances, for every one that is stored."""

from __future__ import annotations

import numpy as np

from ..matrices.matrix import Matrix
from ..matrices.windowed import Windowed
from ..memory import blocks
from ..memory.blocks import Block
from ..views.mapped import Change, mapped
from .elementwise import Elementwise
from .lazy import Lazy, Resolver


def binarize(matrix: Matrix) -> Matrix:
    if matrix.holds_kept_distances:
        return _StoredEntries(matrix, "binarize")
    return Elementwise(matrix, _ones, "binarize")


def _ones(values: np.ndarray) -> np.ndarray:
    ones: np.ndarray = (values != 0).astype(values.real.dtype)
    return ones


class _AllOnes(Change):
    step = "stored entries"

    def dtype(self, given: np.dtype) -> np.dtype:
        return given

    def apply(self, block: Block, row: int, col: int) -> Block:
        return blocks.with_values(block, np.ones_like(block.data))


class _StoredEntries(Lazy):
    step = _AllOnes.step

    def view(self, resolver: Resolver) -> Windowed:
        return mapped(resolver.readable(self.base), _AllOnes())
