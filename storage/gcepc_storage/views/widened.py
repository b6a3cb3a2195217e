"""A matrix with columns of zeros between its own."""

from __future__ import annotations

import hashlib

import numpy as np

from ..matrices.windowed import Windowed
from ..memory import blocks
from ..memory.blocks import Block
from .view import WindowedView


class Widened(WindowedView):
    """The base's columns are at the rising `places`, among `width`."""

    def __init__(self, base: Windowed, places: np.ndarray, width: int) -> None:
        super().__init__(base)
        self._places, self.shape, self.labels = places, (base.shape[0], width), (None, None)

    @property
    def step(self) -> str:
        return f"{self.shape}.{hashlib.sha256(self._places.tobytes()).hexdigest()}"

    @property
    def grain(self) -> tuple[int, int]:
        return self.base.grain[0], max(1, self.shape[1])

    def _own(self, cols: range) -> range:
        """The base's columns that lie among `cols`."""
        return range(*np.searchsorted(self._places, [cols.start, cols.stop]).tolist())

    def crop(self, rows: range, cols: range) -> Windowed:
        return self.replace(base=self.base.crop(rows, self._own(cols)))

    def row_counts(self, rows: range, cols: range) -> np.ndarray:
        if not self.sparse:
            return Windowed.row_counts(self, rows, cols)
        return self.base.row_counts(rows, self._own(cols))

    def read(self, rows: range, cols: range) -> Block:
        if not (own := self._own(cols)):
            return blocks.zeros((len(rows), len(cols)), self.dtype, self.sparse)
        block, places = self.base.read(rows, own), self._places[blocks.as_slice(own)] - cols.start
        if self.sparse:
            indices = places.astype(blocks.index_dtype(len(cols)))[block.indices]
            return blocks.csr(block.data, indices, block.indptr, len(cols))
        wide = blocks.allocate((len(rows), len(cols)), self.dtype)
        wide[:, places] = block
        return wide
