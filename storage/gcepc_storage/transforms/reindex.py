"""A sparse matrix in the order of other lists of names."""

from __future__ import annotations

import hashlib

import numpy as np

from ..matrices.matrix import Matrix
from ..matrices.windowed import Windowed
from ..views.heightened import Heightened
from ..views.picked import picked
from ..views.sparsified import sparsified
from ..views.widened import Widened
from .lazy import Lazy, Resolver


class Reindexed(Lazy):
    """Each line is the base's at that position of `rows` or `cols`, and is empty for −1."""

    def __init__(self, base: Matrix, rows: np.ndarray, cols: np.ndarray) -> None:
        super().__init__(base, "by name")
        self._positions, self.shape = (rows, cols), (len(rows), len(cols))
        self.sparse, self.labels = True, (None, None)

    @property
    def step(self) -> str:
        return f"reindex{[hashlib.sha256(x.tobytes()).hexdigest() for x in self._positions]}"

    def view(self, resolver: Resolver) -> Windowed:
        rows, cols = self._positions
        whole = resolver.by_rows(sparsified(resolver.readable(self.base)))
        view = resolver.by_rows(picked(whole, rows[rows >= 0], cols[cols >= 0], resolver.vector))
        view = Widened(view, np.flatnonzero(cols >= 0), len(cols))
        return Heightened(view, np.flatnonzero(rows >= 0), len(rows))
