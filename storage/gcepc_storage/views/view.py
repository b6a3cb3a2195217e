"""The base of the views: it passes everything on, so that a view says only what it changes."""

from __future__ import annotations

import abc
from typing import Any

import numpy as np

from ..matrices.matrix import Matrix, Source
from ..matrices.windowed import Windowed
from ..memory.blocks import Block


class View(Matrix):
    """A matrix that is defined by another, its `base`."""

    def __init__(self, base: Matrix) -> None:
        self.base = base
        self.shape, self.dtype, self.sparse = base.shape, base.dtype, base.sparse
        self.format, self.location, self.vector = base.format, base.location, base.vector
        self.labels, self.owner = base.labels, base.owner
        self.is_transposed = base.is_transposed

    @property
    @abc.abstractmethod
    def step(self) -> str:
        """What this view does, in full. A job resumes only if every step reads the same."""

    def fingerprint(self) -> str | None:
        digest = self.base.fingerprint()
        return digest and f"{digest}.{self.step}"

    def leaves(self) -> list[Matrix]:
        return [self] if isinstance(self, Windowed) else self.base.leaves()

    def sources(self) -> list[Source]:
        return self.base.sources()


class WindowedView(View, Windowed):
    """A view of which any rectangle can be read."""

    base: Windowed

    def __init__(self, base: Windowed) -> None:
        super().__init__(base)
        self.shared, self.column_major = base.shared, base.column_major
        self.read_overhead, self.slow_to_read = base.read_overhead, base.slow_to_read

    @property
    def grain(self) -> tuple[int, int]:
        return self.base.grain

    def details(self) -> dict[str, Any]:
        return self.base.details()

    def crop(self, rows: range, cols: range) -> Windowed:
        return self.replace(base=self.base.crop(rows, cols))

    def read(self, rows: range, cols: range) -> Block:
        return self.base.read(rows, cols)

    def row_counts(self, rows: range, cols: range) -> np.ndarray:
        return self.base.row_counts(rows, cols)

    def occupied_rows(self, rows: range) -> range:
        return self.base.occupied_rows(rows)
