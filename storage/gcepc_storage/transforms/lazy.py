"""The base of the lazy matrices."""

from __future__ import annotations

import abc
import functools
from collections.abc import Generator, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..matrices import hooks
from ..matrices.indexing import Lines
from ..matrices.matrix import Matrix
from ..matrices.profile import Profile
from ..matrices.windowed import Windowed
from ..memory.blocks import Block
from ..memory.entries import Entries
from ..views.vectors import Vector
from ..views.view import View


class LineTotals(NamedTuple):
    """Of each row, or of each column, of a real matrix. A NaN makes all but `count` NaN."""

    count: np.ndarray  # type: ignore[assignment]
    """Of the values that are not zero."""
    sum: np.ndarray
    magnitude: np.ndarray
    """The sum of the absolute values."""
    squares: np.ndarray
    largest: np.ndarray
    """Of the absolute values."""


class Resolver(Protocol):
    """What a step may ask for while it makes its view."""

    def readable(self, matrix: Matrix) -> Windowed:
        """A matrix, lazy or not, in a form whose windows can be read."""

    def by_rows(self, matrix: Windowed) -> Windowed:
        """The same, as a copy if its rows cannot be read cheaply in order."""

    def totals(self, matrix: Matrix, axis: int) -> LineTotals:
        """Summed along `axis`, as in NumPy. They are measured only once."""

    def ranks(self, matrix: Matrix) -> Windowed:
        """A stored copy with the ranks of the columns' values, as `ranks.py` defines them."""

    def vector(self, numbers: np.ndarray) -> Vector:
        """Numbers for each line, in a form that suits their readers."""


class Lazy(View):
    """A step on `base`. It knows its shape, dtype and labels, and has read nothing."""

    def __init__(self, base: Matrix, name: str) -> None:
        super().__init__(base)
        self.format = f"{base.format}, {name}"

    @abc.abstractmethod
    def view(self, resolver: Resolver) -> Windowed:
        """The matrix as a view of what `resolver` makes of the base."""

    def _here(self) -> Windowed:
        """For reading in this process."""
        view: Windowed = hooks.engine().readable_here(self)
        return view

    def measure(self) -> Profile:
        return self._here().profile()

    def load(self) -> Block:
        return self._here().load()

    def take(self, rows: Lines, cols: Lines) -> Block:
        return self._here().take(rows, cols)

    def entry_batches(self) -> Iterator[Entries]:
        return self._here().entry_batches()

    def tile_pieces(self) -> Generator[tuple[int, int, Block], None, None]:
        return self._here().tile_pieces()

    def to_dask(self) -> Any:
        view = self._here()
        # The view may read only a copy. As an owner, this shows which files are behind the array.
        return view.replace(owner=(view.owner, self)).to_dask()


def floating(*dtypes: np.dtype) -> np.dtype:
    """Transforms compute in double precision, so that a long chain loses nothing."""
    return functools.reduce(np.promote_types, dtypes, np.dtype(np.float64))
