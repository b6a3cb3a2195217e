"""A dense matrix that is read as a sparse one."""

from __future__ import annotations

import numpy as np

from ..matrices.windowed import Windowed
from ..memory import blocks
from ..memory.blocks import Block
from .transposed import Transposed
from .view import WindowedView


def sparsified(matrix: Windowed) -> Windowed:
    if isinstance(matrix, Transposed):
        return sparsified(matrix.base).transposed()
    return matrix if matrix.sparse else Sparsified(matrix)


class Sparsified(WindowedView):
    """Its slabs are sized as if they were full, since they are read so."""

    step = "sparse"

    def __init__(self, base: Windowed) -> None:
        super().__init__(base)
        self.sparse, self.dtype = True, blocks.sparse_dtype(base.dtype, "The matrix")

    def read(self, rows: range, cols: range) -> Block:
        # Several times faster than SciPy's conversion, which lists both coordinates.
        values = self.base.read(rows, cols).ravel()
        places = np.flatnonzero(values != 0)
        offsets = np.searchsorted(places, np.arange(len(rows) + 1) * len(cols))
        entries = values[places].astype(self.dtype, copy=False)
        return blocks.csr(entries, places % max(1, len(cols)), offsets, len(cols))
