"""A bucket: rows of several spills in the scratch space, which are read as one matrix."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from gcepc_storage.matrices.windowed import ROW_BYTES, Windowed
from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block
from gcepc_storage.views.stacked import Layer, Stacked


class Bucket(Stacked):
    """It knows the entries of each layer, and so reads them all straight into place."""

    def __init__(self, layers: Sequence[Layer], counts: Sequence[int]) -> None:
        super().__init__(layers, layers[0].matrix.dtype)
        self._counts, self.entries = counts, sum(counts)

    def crop(self, rows: range, cols: range) -> Windowed:
        return self

    def read_layers(self) -> Iterator[Block]:
        return (layer.matrix.read(layer.rows, self.whole[1]) for layer in self.layers)

    def _most_entries(self, rows: range) -> int:
        return sum(self._counts[number] for number, _ in self.within(rows))

    def window_bytes(self, rows: range, cols: range) -> int:
        entries = self._most_entries(rows) * blocks.entry_bytes(self.dtype, True)
        return entries + ROW_BYTES // 2 * len(rows)

    def read(self, rows: range, cols: range) -> Block:
        # Room that stays unused is never touched, and so takes no memory.
        most = self._most_entries(rows)
        index = blocks.index_dtype(most, len(rows), len(cols))
        ptr, col = blocks.allocate(len(rows) + 1, index), blocks.allocate(most, index)
        val, top = blocks.allocate(most, self.dtype), 0
        for _, (matrix, part) in self.within(rows):
            start = ptr[top]
            offsets = matrix.read_entries(part, cols, col[start:], val[start:])
            np.add(offsets[1:], start, out=ptr[top + 1 : top + 1 + len(part)], casting="unsafe")
            top += len(part)
        return blocks.csr(val[: ptr[-1]], col[: ptr[-1]], ptr, len(cols))
