"""A sparse matrix with empty rows between its own."""

from __future__ import annotations

import hashlib

import numpy as np

from ..matrices.windowed import Windowed
from ..memory import blocks
from ..memory.blocks import Block
from .view import WindowedView


class Heightened(WindowedView):
    """The base's rows are at the rising `places`, among `height`."""

    def __init__(self, base: Windowed, places: np.ndarray, height: int) -> None:
        super().__init__(base)
        self._places, self.shape, self.labels = places, (height, base.shape[1]), (None, None)

    @property
    def step(self) -> str:
        return f"rows {self.shape}.{hashlib.sha256(self._places.tobytes()).hexdigest()}"

    def _own(self, rows: range) -> range:
        """The base's rows that lie among `rows`."""
        return range(*np.searchsorted(self._places, [rows.start, rows.stop]).tolist())

    def _spread(self, counts: np.ndarray, rows: range) -> np.ndarray:
        spread = np.zeros(len(rows), np.int64)
        spread[self._places[blocks.as_slice(self._own(rows))] - rows.start] = counts
        return spread

    def crop(self, rows: range, cols: range) -> Windowed:
        return self.replace(base=self.base.crop(self._own(rows), cols))

    def occupied_rows(self, rows: range) -> range:
        return rows

    def row_counts(self, rows: range, cols: range) -> np.ndarray:
        return self._spread(self.base.row_counts(self._own(rows), cols), rows)

    def read(self, rows: range, cols: range) -> Block:
        block = self.base.read(self._own(rows), cols)
        offsets = np.append(0, np.cumsum(self._spread(np.diff(block.indptr), rows)))
        return blocks.csr(block.data, block.indices, offsets, len(cols))
