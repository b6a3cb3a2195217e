"""A matrix with its rows as columns."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..matrices.indexing import Lines
from ..matrices.matrix import SLAB_BYTES, Matrix
from ..matrices.profile import Profile
from ..matrices.windowed import ROW_BYTES, Check, Windowed
from ..memory import blocks
from ..memory.blocks import Block
from ..memory.entries import Entries
from .view import View, WindowedView


def transposed(matrix: Matrix) -> Matrix:
    return Transposed(matrix) if isinstance(matrix, Windowed) else TransposedStream(matrix)


class Transpose(View):
    """What both kinds of transpose have in common."""

    step = "T"

    def __init__(self, base: Matrix) -> None:
        super().__init__(base)
        self.shape, self.labels, self.vector = base.shape[::-1], base.labels[::-1], False
        self.is_transposed = not base.is_transposed
        self.known_profile = base.known_profile and base.known_profile.transposed()
        self.ranking = base.ranking._replace(top_k=None)

    def transposed(self) -> Any:
        return self.base

    def load(self) -> Block:
        return blocks.transpose(self.base.load())

    def take(self, rows: Lines, cols: Lines) -> Block:
        return blocks.transpose(self.base.take(cols, rows))

    def _near_diagonal(self) -> Iterator[Entries]:
        return self.base._near_diagonal()

    def _count_entries(self) -> int:
        return self.base.nnz


class TransposedStream(Transpose):
    """Of a matrix that cannot be read by windows."""

    def measure(self) -> Profile:
        return self.base.profile().transposed()

    def to_dask(self) -> Any:
        return self.base.replace(owner=self.owner).to_dask().T

    def entry_batches(self) -> Iterator[Entries]:
        return (Entries(cols, rows, values) for rows, cols, values in self.base.entry_batches())


class Transposed(Transpose, WindowedView):
    """Of a matrix that can."""

    base: Windowed

    def __init__(self, base: Windowed) -> None:
        super().__init__(base)
        self.column_major = base.sparse

    @property
    def grain(self) -> tuple[int, int]:
        return self.base.grain[1], self.base.grain[0]

    def dask_grid(self) -> tuple[list[range], list[range]]:
        return self.base.dask_grid()[::-1] if self.column_major else super().dask_grid()

    def crop(self, rows: range, cols: range) -> Windowed:
        return Transposed(self.base.crop(cols, rows))

    def read(self, rows: range, cols: range) -> Block:
        return blocks.transpose(self.base.read(cols, rows))

    def occupied_rows(self, rows: range) -> range:
        return rows

    def row_counts(self, rows: range, cols: range) -> np.ndarray:
        if not self.sparse:
            return Windowed.row_counts(self, rows, cols)
        counts = np.zeros(len(rows), np.int64)
        for _, first, block in self.base.pieces(cols, rows, SLAB_BYTES // 4):
            found = np.bincount(block.indices)
            counts[first - rows.start :][: len(found)] += found
        return counts

    def window_bytes(self, rows: range, cols: range) -> int:
        return self.base.window_bytes(cols, rows) + ROW_BYTES * len(rows)

    def pieces(
        self, rows: range, cols: range, limit: int = SLAB_BYTES
    ) -> Iterator[tuple[int, int, Block]]:
        # A transposed sparse block has an offset for each of its rows, however few its entries.
        for band in blocks.steps(rows, max(1, limit // 4)):
            for col, row, block in self.base.pieces(cols, band, limit):
                yield row, col, blocks.transpose(block)

    def stored_pieces(
        self, rows: range, cols: range, limit: int = SLAB_BYTES
    ) -> Iterator[tuple[int, int, Block]]:
        for col, row, block in self.base.stored_pieces(cols, rows, limit):
            yield row, col, block.T

    def measure_window(
        self, rows: range, cols: range, limit: int = SLAB_BYTES, check: Check = lambda: None
    ) -> Profile:
        return self.base.measure_window(cols, rows, limit, check).transposed()
