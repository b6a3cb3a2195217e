"""A matrix whose rows, or columns, move to their places in a longer list of names."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator

import numpy as np

from ..matrices.labels import Labels
from ..matrices.matrix import Matrix
from ..matrices.streamed import Streamed
from ..memory.entries import Entries
from .view import View


class Renumbered(View, Streamed):
    """The lines of `base` along `axis` are at `places` among `labels`. The others are zero."""

    def __init__(self, base: Matrix, axis: int, places: np.ndarray, labels: Labels) -> None:
        super().__init__(base)
        self._axis, self._places = axis, places
        self.shape = (base.shape[0], labels.length) if axis else (labels.length, base.shape[1])
        self.labels = (base.labels[0], labels) if axis else (labels, base.labels[1])
        self.listed = base.listed if isinstance(base, Streamed) else 0

    @property
    def step(self) -> str:
        places = hashlib.sha256(np.ascontiguousarray(self._places).data).hexdigest()
        return f"{self.shape}.{self._axis}.{places}"

    def batches(self) -> Iterator[Entries]:
        for rows, cols, values in self.base.entry_batches():
            if self._axis:
                yield Entries(rows, self._places[cols], values)
            else:
                yield Entries(self._places[rows], cols, values)
