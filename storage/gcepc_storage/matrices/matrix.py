"""The lazy matrix that every reader returns."""

from __future__ import annotations

import abc
import contextlib
import functools
import warnings
from collections.abc import Callable, Generator, Iterator
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from ..errors import BudgetError
from ..memory import blocks, free_memory
from ..memory.blocks import Block
from ..memory.entries import Entries, block_of, chosen_entries
from ..places.location import Location
from . import hooks, indexing
from .components import check_graph, components_of
from .indexing import Lines
from .labels import Labels, equal_names, name_keys, same_names
from .members import Members
from .profile import Profile
from .ranking import Order, Ranking, neighbors_of
from .to_pandas import frame_of

SLAB_BYTES = 16 * 2**20
"""How much is read at a time, where no budget says otherwise."""

DASK_CHUNK_BYTES = 128 * 2**20

DENSE_TILE_WIDTH = 1024
"""A dense tile is read in whole rows, so a reader of a few columns wants it narrow."""

_NOT_PICKLED = "owner", "known_profile", "labels", "backing", "memo"


class Source(NamedTuple):
    """A file or folder that a matrix is read from, and that no output may replace."""

    location: Location
    watched: bool = True
    """Whether a change to the files there counts as a change to the matrix."""


class Matrix(Members, abc.ABC):
    """A matrix that has not been loaded. `open_matrix` returns one.

    Indexing, as in ``matrix[[3, 7], :100]``, follows NumPy and reads only what it must. It gives a
    SciPy array if the matrix is sparse, and a NumPy one if not. Text is a label and an integer is
    a position, so a label that is a number goes as ``matrix["193609"]``.

    ``matrix @ x`` and ``x @ matrix`` are `matmul`, and give an array if x is NumPy's.

    Steps such as `select` and `log1p` give a lazy matrix with its labels, in double precision. A
    sparse matrix stays sparse. Reductions such as `sum` give NumPy values, and run on the current
    client, or else on threads. Making it dense beyond the free memory is a `BudgetError`.

    Attributes
    ----------
    shape : tuple of int
        Rows and columns. A vector is one column.
    dtype : numpy.dtype
    sparse : bool
        Whether absent entries are zeros that are not stored.
    """

    shape: tuple[int, int]
    dtype: np.dtype
    sparse: bool
    format: str = "matrix"
    """The kind of source, in words for people."""
    location: Location | None = None
    """The file or store; None for an object in memory."""
    is_transposed: bool = False
    """Whether its rows are the columns of the file or object that was opened."""
    vector: bool = False
    """Whether the source is a one-dimensional array."""
    known_profile: Profile | None = None
    """The profile, where it is stored or was already measured."""
    labels: tuple[Labels | None, Labels | None] = (None, None)
    """Of the rows and of the columns. They do not travel to workers."""
    best_first: bool = False
    """Whether it holds each row's `top_k`, which a table lists from the best down."""
    ranking: Ranking = Ranking()
    owner: object = None
    """Keeps temporary files alive while this object is. It does not travel to workers."""
    backing: tuple[Source, ...] = ()
    """The files behind an object that has no `location`, such as a memory map."""

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in self.__dict__.items() if k not in _NOT_PICKLED}

    @property
    def holds_kept_distances(self) -> bool:
        """Whether a stored 0 is a pair of twins, and an absent entry a pair that is far apart."""
        return self.sparse and self.ranking.order is Order.SMALLEST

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

    def sources(self) -> list[Source]:
        """All that it is read from. A view answers for the matrices below it."""
        return [Source(self.location)] if self.location else list(self.backing)

    @abc.abstractmethod
    def measure(self) -> Profile:
        """Stream through the entries, in bounded memory and writing nothing."""

    @abc.abstractmethod
    def load(self) -> Block:
        """The whole matrix, as a block that the caller may change."""

    def tile_pieces(self) -> Generator[tuple[int, int, Block], None, None]:
        """All of it as (first row, first column, block), in an order that suits writing tiles."""
        raise NotImplementedError

    @abc.abstractmethod
    def entry_batches(self) -> Iterator[Entries]:
        """One pass over the entries, in any order and perhaps repeated. It writes nothing."""

    def leaves(self) -> list[Matrix]:
        """The matrices that a lazy one is made from; for any other, itself."""
        return [self]

    @functools.cached_property
    def memo(self) -> dict[Any, Any]:
        """What the workers have copied or measured of it, which later calls need not do again."""
        return {}

    def profile(self) -> Profile:
        return self.known_profile or self.measure()

    def replace(self, **attributes: Any) -> Self:
        """A copy with other attributes, and the same `memo`. `copy.copy` would drop some."""
        _ = self.memo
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
        return hooks.render(self, "html")

    @contextlib.contextmanager
    def _loading(self) -> Iterator[None]:
        try:
            yield
        except BudgetError:
            raise
        except MemoryError as error:
            raise BudgetError(
                f"{self!r} does not fit in memory ({error}). Use matmul(), to_dask() or "
                "convert(), which do not load it."
            ) from None

    def transposed(self) -> Matrix:
        turned: Matrix = hooks.view("transposed")(self)
        return turned

    @property
    def T(self) -> Matrix:
        """The transpose, as a view. Nothing is read or copied."""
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
            if not self.sparse:
                free_memory.require(len(down.lines) * len(across.lines) * self.dtype.itemsize)
            return indexing.arranged(self.take(down.lines, across.lines), down.key, across.key)

    def diagonal(self) -> np.ndarray:
        """The entries (i, i), as a NumPy vector.

        If the rows and the columns have different lists of names, it is those whose row and column
        have one name, in the order of the rows.
        """
        down, across = self.labels
        if down and across and not same_names(down, across):
            return self._at_equal_names(down, across)
        found = blocks.allocate(min(self.shape), self.dtype)
        for batch in self._near_diagonal():
            on = batch.take(batch.rows == batch.cols)
            np.add.at(found, on.rows, on.values)
        return found

    def _at_equal_names(self, down: Labels, across: Labels) -> np.ndarray:
        rows, cols = equal_names(down, across)
        if not len(rows):
            warnings.warn(
                "No row has the name of a column, so the diagonal is empty. For the entries "
                "(i, i), index with two ranges, as in m[range(n), range(n)].",
                stacklevel=3,
            )
        cells, found = rows * across.length + cols, np.zeros(len(rows), self.dtype)
        row_keys, column_keys = name_keys(down, across)
        for batch in self.entry_batches() if len(rows) else ():
            on = batch.take(row_keys[batch.rows] == column_keys[batch.cols])
            places = np.searchsorted(cells, on.rows.astype(np.int64) * across.length + on.cols)
            np.add.at(found, places, on.values)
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
        if dtype is not None and dtype != self.dtype:
            with self._loading():
                cell = self.dtype.itemsize + np.dtype(dtype).itemsize
                free_memory.require(self.shape[0] * self.shape[1] * cell)
        return np.asarray(self.to_numpy(), dtype)

    def to_pandas(self, rows: Any = None) -> Any:
        """Load the matrix, or some `rows`, as a pandas frame with its labels.

        A sparse one gives a table of ``row``, ``column`` and ``value``, with each row's best first
        if it came from `top_k`. A dense one keeps its shape. `rows` are as for indexing: numbers
        are positions, and text is a label.
        """
        order = self.ranking.order if self.best_first else None
        if rows is None:
            return frame_of(
                self.to_scipy() if self.sparse else self.to_numpy(),
                None,
                self.labels,
                order,
            )
        if isinstance(rows, slice):
            rows = np.arange(*rows.indices(self.shape[0]))
        chosen = indexing.positions(rows, self.shape[0], self.labels[0], "row").reshape(-1)
        return frame_of(self[chosen], chosen, self.labels, order)

    def to_neighbors(self) -> tuple[np.ndarray, np.ndarray]:
        """Load each row's values and their columns, best first, as two arrays of rows × k.

        k is the `top_k` that made the matrix, or else the length of its longest row. Shorter rows
        are padded with NaN and −1. The best are the largest, or of distances the smallest.
        """
        with self._loading():
            # In a dense copy of a top-k, the zeros are the pairs that were not kept.
            is_listed = self.sparse or self.best_first
            return neighbors_of(self.to_scipy() if is_listed else self.to_numpy(), self.ranking)

    def connected_components(self) -> np.ndarray:
        """Each row's group number, where an entry (i, j) or (j, i) puts i and j in one group.

        Groups are numbered by their first rows, as by SciPy's function of this name. The entries
        are streamed, not held. NaN links nothing, and 0 only as a distance or a stored entry.
        """
        check_graph(self.shape, *self.labels)
        zeros_link = self.sparse or self.ranking.order is Order.SMALLEST
        return components_of(self.entry_batches(), self.shape[0], zeros_link)

    def to_scipy(self) -> sp.csr_array:
        """Load the matrix as a SciPy CSR array with sorted indices."""
        with self._loading():
            block: Block = self.load() if self.sparse else self.to_numpy()
            # SciPy's sparse arrays have no half precision.
            if not sp.issparse(block):
                block = sp.csr_array(block.astype("f4") if block.dtype == np.float16 else block)
            block.sort_indices()
            return block

    def to_numpy(self) -> np.ndarray:
        """Load the matrix as a dense NumPy array."""
        with self._loading():
            free_memory.require(self.shape[0] * self.shape[1] * self.dtype.itemsize)
            block = self.load()
            dense: np.ndarray = block.toarray() if self.sparse else block
            return dense

    def to_sparse(self) -> Any:
        """Load the matrix as a ``sparse.COO`` array."""
        import sparse

        return sparse.COO.from_scipy_sparse(self.to_scipy())

    @abc.abstractmethod
    def to_dask(self) -> Any:
        """A lazy Dask array, with ``sparse.COO`` chunks if the matrix is sparse.

        For text and other sources that cannot be read in parts, each chunk takes a pass over the
        file, so `convert` a large one first.
        """

    def _as_dask(self, bands: list[range], panels: list[range], reader: Callable[..., Any]) -> Any:
        from .to_dask import dask_array

        return dask_array(bands, panels, reader, self.dtype, self.sparse, self.owner)
