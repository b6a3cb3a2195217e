"""Some rows and columns."""

from __future__ import annotations

import functools
import hashlib
from typing import Any

import numpy as np

from ..matrices import indexing
from ..matrices.labels import Labels
from ..matrices.matrix import Matrix
from ..matrices.windowed import Windowed
from ..views.picked import picked
from .checks import check_order
from .lazy import Lazy, Resolver


def select(matrix: Matrix, rows: Any, columns: Any) -> Matrix:
    picks = map(_positions, (rows, columns), matrix.shape, matrix.labels, ("row", "column"))
    return _Selected(matrix, *picks)


def _positions(key: Any, length: int, labels: Labels | None, axis: str) -> np.ndarray | None:
    """None for all."""
    if key is None or key is Ellipsis:
        return None
    if isinstance(key, slice):
        span = range(*key.indices(length))
        return None if span == range(length) else np.arange(span.start, span.stop, span.step)
    found = indexing.positions(key, length, labels, axis)
    if np.asarray(key).dtype == bool:
        check_order(labels, key, f"{axis}s")
    if found.ndim > 1:
        raise IndexError(f"The {axis}s to select must be a list, and have the shape {found.shape}.")
    return found.reshape(-1)


def _picked_labels(labels: Labels | None, positions: np.ndarray | None) -> Labels | None:
    if labels is None or positions is None:
        return labels
    # Names from a table stay distinct and sorted only if their order is kept.
    keyed = labels.keyed and bool((np.diff(positions) > 0).all())
    return Labels(len(positions), functools.partial(_take, labels, positions), keyed)


def _take(labels: Labels, positions: np.ndarray) -> Any:
    return labels.arrow.take(positions)


class _Selected(Lazy):
    def __init__(self, base: Matrix, rows: np.ndarray | None, cols: np.ndarray | None) -> None:
        super().__init__(base, "select")
        self._rows, self._cols = rows, cols
        self.shape = (
            base.shape[0] if rows is None else len(rows),
            base.shape[1] if cols is None else len(cols),
        )
        self.labels = _picked_labels(base.labels[0], rows), _picked_labels(base.labels[1], cols)
        self.vector = base.vector and self.shape[1] == 1
        self.ranking, self.best_first = base.ranking, base.best_first

    @property
    def step(self) -> str:
        picks = self._rows, self._cols
        digests = ("all" if x is None else hashlib.sha256(x.tobytes()).hexdigest() for x in picks)
        return f"select({', '.join(digests)})"

    def view(self, resolver: Resolver) -> Windowed:
        return picked(resolver.readable(self.base), self._rows, self._cols, resolver.vector)
