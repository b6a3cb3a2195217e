"""A sparse matrix that is read as a dense one."""

from __future__ import annotations

import numpy as np

from ..matrices.windowed import Windowed
from ..memory.blocks import Block
from .view import WindowedView


def densified(matrix: Windowed) -> Windowed:
    return Densified(matrix) if matrix.sparse else matrix


class Densified(WindowedView):
    step = "dense"

    def __init__(self, base: Windowed) -> None:
        super().__init__(base)
        self.sparse = self.column_major = False

    def read(self, rows: range, cols: range) -> Block:
        return self.base.read(rows, cols).toarray()

    def row_counts(self, rows: range, cols: range) -> np.ndarray:
        return Windowed.row_counts(self, rows, cols)

    def occupied_rows(self, rows: range) -> range:
        return rows
