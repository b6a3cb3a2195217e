"""The correlation of average ranks. Each vector is ranked once, over the values that it has."""

from __future__ import annotations

from gcepc_storage.matrices.matrix import Matrix
from gcepc_storage.transforms.ranks import Ranks

from .correlation import Correlation


class Spearman(Correlation):
    name = "spearman"

    def operand(self, matrix: Matrix) -> Matrix:
        return Ranks(matrix)
