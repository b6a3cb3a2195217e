"""The lazy matrix that every reader returns."""

from __future__ import annotations

import abc
import contextlib
import itertools
from collections.abc import Callable, Generator, Iterator
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from . import blocks, indexing, presentation
from .blocks import Block
from .entries import Entries, block_entries, block_of, chosen_entries
from .errors import BudgetError
from .indexing import Lines
from .labels import Labels
from .location import Location
from .profile import Profile
from .to_pandas import frame_of

SLAB_BYTES = 16 * 2**20
"""How much is read at a time, where no budget says otherwise."""

DASK_CHUNK_BYTES = 128 * 2**20

DENSE_TILE_WIDTH = 1024
"""A dense tile is read in whole rows, so a reader of a few columns wants it narrow."""

_NOT_PICKLED = "owner", "known_profile", "labels"


class Matrix(abc.ABC):
    """A matrix that has not been loaded. `gcepc.open_matrix` returns one.

    Attributes
    ----------
    shape : tuple of int
        Rows and columns. A vector is one column.
    dtype : numpy.dtype
    sparse : bool
        Whether absent entries are zeros that are not stored.

    Indexing, as in ``matrix[[3, 7], :100]``, follows NumPy and reads only what it must. It gives a
    SciPy array if the matrix is sparse, and a NumPy one if not. Text is taken as a label.
    """

    shape: tuple[int, int]
    dtype: np.dtype
    sparse: bool
    format: str = "matrix"
    """The kind of source, in words for people."""
    location: Location | None = None
    """The file or store; None for an object in memory."""
    vector: bool = False
    """Whether the source is a one-dimensional array."""
    known_profile: Profile | None = None
    """The profile, where it is stored or was already measured."""
    labels: tuple[Labels | None, Labels | None] = (None, None)
    """Of the rows and of the columns. They do not travel to workers."""
    best_first: bool = False
    """Whether it holds each row's `top_k`, which a table lists from the largest down."""
    owner: object = None
    """Keeps temporary files alive while this object is. It does not travel to workers."""

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in self.__dict__.items() if k not in _NOT_PICKLED}

    @property
    def row_labels(self) -> np.ndarray | None:
        """The names of the rows, if the source has them."""
        return self.labels[0].to_numpy() if self.labels[0] else None

    @property
    def column_labels(self) -> np.ndarray | None:
        """The names of the columns, if the source has them."""
        return self.labels[1].to_numpy() if self.labels[1] else None

    @abc.abstractmethod
    def fingerprint(self) -> str | None:
        """A digest that changes when the content does; None when only reading it can tell."""

    @abc.abstractmethod
    def measure(self) -> Profile:
        """Stream through the entries, in bounded memory and writing nothing."""

    @abc.abstractmethod
    def load(self) -> Block:
        """The whole matrix, as a block that the caller may change."""

    def tile_pieces(self) -> Generator[tuple[int, int, Block], None, None]:
        """All of it as (first row, first column, block), in an order that suits writing tiles."""
        raise NotImplementedError

    def entry_batches(self) -> Iterator[Entries]:
        """One pass over the entries, in any order and perhaps repeated. It writes nothing."""
        array = self.to_dask()
        tops, lefts = ([0, *itertools.accumulate(sizes)] for sizes in array.chunks)
        for i, j in np.ndindex(array.numblocks):
            chunk = array.blocks[i, j].compute()
            yield block_entries(tops[i], lefts[j], chunk.tocsr() if self.sparse else chunk)

    def profile(self) -> Profile:
        return self.known_profile or self.measure()

    def replace(self, **attributes: Any) -> Self:
        """A copy with other attributes. `copy.copy` would drop those that are not pickled."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__, **attributes)
        return twin

    def details(self) -> dict[str, Any]:
        """How the source was understood, as JSON values, for `gcepc info` and reprs."""
        return {}

    def describe(self) -> dict[str, Any]:
        counted = {"entries": self.known_profile.entries} if self.known_profile else {}
        named = [axis for axis, side in zip(("rows", "columns"), self.labels, strict=True) if side]
        return {
            "location": self.location and str(self.location),
            "format": self.format,
            "shape": list(self.shape),
            "dtype": str(self.dtype),
            "sparse": self.sparse,
            **counted,
            **({"labels": " and ".join(named)} if named else {}),
            **self.details(),
        }

    def __repr__(self) -> str:
        kind = "sparse" if self.sparse else "dense"
        where = f" at {self.location}" if self.location else ""
        return f"<Matrix {self.shape[0]}×{self.shape[1]} {self.dtype} {kind}, {self.format}{where}>"

    def _repr_html_(self) -> str | None:
        return presentation.render(self, "html")

    @contextlib.contextmanager
    def _loading(self) -> Iterator[None]:
        try:
            yield
        except MemoryError as error:
            raise BudgetError(
                f"{self!r} does not fit in memory ({error}). Use to_dask() or convert()."
            ) from None

    def transposed(self) -> Matrix:
        return TransposedSource(self)

    @property
    def T(self) -> Matrix:
        """The transpose, as a view: nothing is read or copied."""
        return self.transposed()

    def take(self, rows: Lines, cols: Lines) -> Block:
        """A new block of these rows and columns."""
        chosen = (
            None if len(x) == side else np.asarray(x)
            for x, side in zip((rows, cols), self.shape, strict=True)
        )
        found = chosen_entries(self.entry_batches(), self.dtype, *chosen)
        return block_of(found, (len(rows), len(cols)), self.sparse, repr(self))

    def __getitem__(self, key: Any) -> Any:
        down, across = indexing.parse(key, self.shape, self.labels)
        with self._loading():
            return indexing.arranged(self.take(down.lines, across.lines), down.key, across.key)

    def diagonal(self) -> np.ndarray:
        """The entries (i, i), as a NumPy vector."""
        found = blocks.allocate(min(self.shape), self.dtype)
        for batch in self._near_diagonal():
            on = batch.take(batch.rows == batch.cols)
            np.add.at(found, on.rows, on.values)
        return found

    def _near_diagonal(self) -> Iterator[Entries]:
        return self.entry_batches()

    @property
    def nnz(self) -> int:
        """The entries that a sparse matrix stores, or that are not zero in a dense one.

        Our own sparse stores know it. Others are read to count it.
        """
        if self.sparse:
            return self._count_entries()
        return sum(int(np.count_nonzero(batch.values)) for batch in self.entry_batches())

    def _count_entries(self) -> int:
        return self.profile().entries

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("A Matrix is not in memory, so an array of it is always a copy.")
        return np.asarray(self.to_numpy(), dtype)

    def to_pandas(self, rows: Any = None) -> Any:
        """Load the matrix, or some `rows`, as a `pandas.DataFrame` with its labels.

        A sparse one gives a table of ``row``, ``column`` and ``value``, with each row's best first
        if it came from `top_k`. A dense one keeps its shape. `rows` are as for indexing: numbers
        are positions, and text is a label.
        """
        if rows is None:
            return frame_of(
                self.to_scipy() if self.sparse else self.to_numpy(),
                None,
                self.labels,
                self.best_first,
            )
        if isinstance(rows, slice):
            rows = np.arange(*rows.indices(self.shape[0]))
        chosen = indexing.positions(rows, self.shape[0], self.labels[0], "row").reshape(-1)
        return frame_of(self[chosen], chosen, self.labels, self.best_first)

    def to_scipy(self) -> sp.csr_array:
        """Load the matrix as a SciPy CSR array with sorted indices."""
        with self._loading():
            block = self.load()
            # SciPy's sparse arrays have no half precision.
            if not sp.issparse(block):
                block = sp.csr_array(block.astype("f4") if block.dtype == np.float16 else block)
            block.sort_indices()
            return block

    def to_numpy(self) -> np.ndarray:
        """Load the matrix as a dense NumPy array."""
        with self._loading():
            block = self.load()
            dense: np.ndarray = block.toarray() if self.sparse else block
            return dense

    def to_sparse(self) -> Any:
        """Load the matrix as a `sparse.COO` array."""
        import sparse

        return sparse.COO.from_scipy_sparse(self.to_scipy())

    @abc.abstractmethod
    def to_dask(self) -> Any:
        """A lazy Dask array, with `sparse.COO` chunks if the matrix is sparse."""

    def _as_dask(self, bands: list[range], panels: list[range], reader: Callable[..., Any]) -> Any:
        from .to_dask import dask_array

        return dask_array(bands, panels, reader, self.dtype, self.sparse, self.owner)


class TransposedSource(Matrix):
    """The transpose of a matrix that cannot be read by windows, as a view."""

    def __init__(self, base: Matrix) -> None:
        self.base, self.shape, self.labels = base, base.shape[::-1], base.labels[::-1]
        self.dtype, self.sparse, self.format = base.dtype, base.sparse, base.format
        self.location = base.location

    def fingerprint(self) -> str | None:
        digest = self.base.fingerprint()
        return digest and f"{digest}.T"

    def transposed(self) -> Matrix:
        return self.base

    def measure(self) -> Profile:
        return self.base.profile().transposed()

    def load(self) -> Block:
        return blocks.transpose(self.base.load())

    def to_dask(self) -> Any:
        return self.base.to_dask().T

    def entry_batches(self) -> Iterator[Entries]:
        return (Entries(cols, rows, values) for rows, cols, values in self.base.entry_batches())

    def take(self, rows: Lines, cols: Lines) -> Block:
        return blocks.transpose(self.base.take(cols, rows))

    def _count_entries(self) -> int:
        return self.base.nnz
