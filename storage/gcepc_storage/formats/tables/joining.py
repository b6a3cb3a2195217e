"""Giving two tables one list of names along the axis on which they meet."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...entries import Entries
from ...labels import Labels
from ...matrix import Matrix
from ..sequential import Sequential
from .names import TEXT, Collector, finder


def joined_by_name(a: Matrix, a_axis: int, b: Matrix) -> tuple[Matrix, Matrix]:
    """`a` along its axis, and `b` along its rows, each with the names of both."""
    collector, sides = Collector(), ((a, a_axis), (b, 0))
    for matrix, axis in sides:
        collector.add(_names(matrix, axis))
    union = collector.labels()
    first, second = (
        matrix
        if _names(matrix, axis).equals(union.arrow.cast(TEXT))
        else _Renumbered(matrix, axis, union)
        for matrix, axis in sides
    )
    return first, second


def _names(matrix: Matrix, axis: int) -> Any:
    labels = matrix.labels[axis]
    assert labels is not None
    return labels.arrow.cast(TEXT)


class _Renumbered(Sequential):
    """A matrix with further lines along `axis`, which are zero."""

    def __init__(self, base: Matrix, axis: int, labels: Labels) -> None:
        self._base, self._axis = base, axis
        self._places = finder(labels)(_names(base, axis))
        self.shape = (base.shape[0], labels.length) if axis else (labels.length, base.shape[1])
        self.labels = (base.labels[0], labels) if axis else (labels, base.labels[1])
        self.dtype, self.sparse, self.format = base.dtype, base.sparse, base.format
        self.location = base.location  # type: ignore[assignment]
        self.vector, self.listed = base.vector, getattr(base, "listed", 0)

    def fingerprint(self) -> str | None:
        digest = self._base.fingerprint()
        places = hashlib.sha256(np.ascontiguousarray(self._places).data).hexdigest()
        return digest and f"{digest}.{self.shape}.{self._axis}.{places}"

    def batches(self) -> Iterator[Entries]:
        for rows, cols, values in self._base.entry_batches():
            if self._axis:
                yield Entries(rows, self._places[cols], values)
            else:
                yield Entries(self._places[rows], cols, values)
