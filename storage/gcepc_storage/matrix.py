"""The lazy matrix that every reader returns, and its kind that can be read by windows."""

from __future__ import annotations

import abc
import contextlib
import functools
import itertools
import math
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

ROW_BYTES = 16
"""What a row of a block costs even when it is empty: its offset and its count."""

Check = Callable[[], None]
"""Called between the pieces of long work, which it may stop by raising."""

_ROWS_PER_SCAN = 2**18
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


class Windowed(Matrix):
    """A matrix of which any rectangle can be read, in memory that depends on the rectangle."""

    shared: bool = True
    """Whether workers can read it where it is. If not, it is copied to tiles first."""
    column_major: bool = False
    """Whether finding a row's entries takes a scan of the columns."""
    read_overhead: int = 0
    """Bytes that a read may need beyond a slab: a foreign chunk that is decoded whole, say."""

    @abc.abstractmethod
    def read(self, rows: range, cols: range) -> Block:
        """A window, with indices from its own corner. The caller must not change it."""

    def row_counts(self, rows: range, cols: range) -> np.ndarray:
        """For each row, a count that its entries in the window do not exceed."""
        return np.full(len(rows), len(cols), np.int64)

    def occupied_rows(self, rows: range) -> range:
        """A part of `rows` that holds all their entries, so that scans can skip the rest."""
        return rows

    def _scans(self, rows: range) -> Iterator[range]:
        for stretch in blocks.steps(rows, 64 * _ROWS_PER_SCAN):
            for scan in blocks.steps(self.occupied_rows(stretch), _ROWS_PER_SCAN):
                if occupied := self.occupied_rows(scan):
                    yield occupied

    def window_bytes(self, rows: range, cols: range) -> int:
        """A size that the window does not exceed once it is read, found without reading it."""
        entries = sum(int(self.row_counts(scan, cols).sum()) for scan in self._scans(rows))
        return entries * blocks.entry_bytes(self.dtype, self.sparse) + ROW_BYTES * len(rows)

    def row_bytes(self, rows: range, cols: range) -> np.ndarray:
        """For each row of a window, a size that it does not exceed once it is read."""
        return self.row_counts(rows, cols) * blocks.entry_bytes(self.dtype, self.sparse) + ROW_BYTES

    @property
    def grain(self) -> tuple[int, int]:
        """The height and width of the pieces that are read whole, even if less is wanted."""
        return 1, self.shape[1]

    def crop(self, rows: range, cols: range) -> Windowed:
        """The same matrix, possibly lighter to send, for a reader of this window only."""
        return self

    def slabs(self, rows: range, cols: range, limit: int = SLAB_BYTES) -> Iterator[range]:
        """`rows` in ranges whose windows take at most `limit` bytes, or hold one row."""
        return aligned_slabs(rows, lambda scan: self.row_bytes(scan, cols), limit)

    def pieces(
        self, rows: range, cols: range, limit: int = SLAB_BYTES
    ) -> Iterator[tuple[int, int, Block]]:
        """A window as (first row, first column, block), in the order that is cheapest to read.

        Long runs of empty rows may be left out.
        """
        # Even one row may be too large, so wide windows are cut into panels too.
        width = max(1, limit // blocks.entry_bytes(self.dtype, self.sparse))
        for scan in self._scans(rows):
            for slab in self.slabs(scan, cols, limit):
                heavy = len(slab) == 1 and self.window_bytes(slab, cols) > limit
                for panel in blocks.steps(cols, width) if heavy else [cols]:
                    yield slab.start, panel.start, self.read(slab, panel)

    def stored_pieces(
        self, rows: range, cols: range, limit: int = SLAB_BYTES
    ) -> Iterator[tuple[int, int, Block]]:
        """As `pieces`, but what is stored by columns comes as CSC, which spares transposing it."""
        return self.pieces(rows, cols, limit)

    def entry_batches(self) -> Iterator[Entries]:
        return self._entries_of(*self.whole)

    @property
    def whole(self) -> tuple[range, range]:
        return range(self.shape[0]), range(self.shape[1])

    def transposed(self) -> Windowed:
        return Transposed(self)

    def take(self, rows: Lines, cols: Lines) -> Block:
        across, parts = indexing.span_of(cols), []
        if not (len(rows) and across):
            return blocks.zeros((len(rows), len(cols)), self.dtype, self.sparse)
        wanted = indexing.within(cols, across)[0]
        for run in indexing.runs(rows, self.grain[0]):
            for slab in self.slabs(run, across, SLAB_BYTES // 4):
                block = self.read(slab, across)
                parts.append(indexing.picked(block, indexing.within(rows, slab)[0], wanted).copy())
        return blocks.stack_rows(parts)

    def _near_diagonal(self) -> Iterator[Entries]:
        size = min(self.shape)
        for span in blocks.steps(range(size), max(1, size) if self.sparse else DENSE_TILE_WIDTH):
            yield from self._entries_of(span, span)

    def _entries_of(self, rows: range, cols: range) -> Iterator[Entries]:
        return (block_entries(*piece) for piece in self.stored_pieces(rows, cols, SLAB_BYTES // 2))

    def measure_window(
        self, rows: range, cols: range, limit: int = SLAB_BYTES, check: Check = lambda: None
    ) -> Profile:
        profile = Profile.empty(self.shape)
        for row, col, block in self.pieces(rows, cols, limit):
            check()
            profile.add_block(block, row, col)
        return profile

    def measure(self) -> Profile:
        return self.measure_window(*self.whole)

    def load(self) -> Block:
        block = self.read(*self.whole)
        return block if self.shared else block.copy()

    def tile_pieces(self) -> Generator[tuple[int, int, Block], None, None]:
        rows, cols = self.whole
        grain = self.grain[1]
        width = grain if DENSE_TILE_WIDTH < grain < len(cols) else DENSE_TILE_WIDTH
        for panel in [cols] if self.sparse else blocks.steps(cols, width):
            yield from self.pieces(rows, panel)

    def dask_grid(self) -> tuple[list[range], list[range]]:
        """The rows and the columns of the chunks that `to_dask` gives."""
        return list(self.slabs(*self.whole, DASK_CHUNK_BYTES)), [self.whole[1]]

    def to_dask(self) -> Any:
        if not self.shared:
            return self._as_dask([self.whole[0]], [self.whole[1]], lambda *_: self.load)
        return self._as_dask(
            *self.dask_grid(), lambda *window: functools.partial(self.crop(*window).read, *window)
        )


class Transposed(Windowed):
    """The transpose of a windowed matrix, as a view."""

    def __init__(self, base: Windowed) -> None:
        self.base = base
        self.shape = base.shape[1], base.shape[0]
        self.dtype, self.sparse, self.format = base.dtype, base.sparse, base.format
        self.location, self.shared = base.location, base.shared
        self.read_overhead = base.read_overhead
        self.column_major, self.labels, self.owner = base.sparse, base.labels[::-1], base.owner
        self.known_profile = base.known_profile and base.known_profile.transposed()

    def fingerprint(self) -> str | None:
        digest = self.base.fingerprint()
        return digest and f"{digest}.T"

    def details(self) -> dict[str, Any]:
        return self.base.details()

    def transposed(self) -> Windowed:
        return self.base

    def take(self, rows: Lines, cols: Lines) -> Block:
        return blocks.transpose(self.base.take(cols, rows))

    def diagonal(self) -> np.ndarray:
        return self.base.diagonal()

    def _count_entries(self) -> int:
        return self.base.nnz

    def load(self) -> Block:
        return blocks.transpose(self.base.load())

    @property
    def grain(self) -> tuple[int, int]:
        return self.base.grain[1], self.base.grain[0]

    def dask_grid(self) -> tuple[list[range], list[range]]:
        return self.base.dask_grid()[::-1] if self.column_major else super().dask_grid()

    def crop(self, rows: range, cols: range) -> Windowed:
        return Transposed(self.base.crop(cols, rows))

    def read(self, rows: range, cols: range) -> Block:
        return blocks.transpose(self.base.read(cols, rows))

    def row_counts(self, rows: range, cols: range) -> np.ndarray:
        if not self.sparse:
            return super().row_counts(rows, cols)
        counts = np.zeros(len(rows), np.int64)
        for _, first, block in self.base.pieces(cols, rows, SLAB_BYTES // 4):
            found = np.bincount(block.indices)
            counts[first - rows.start :][: len(found)] += found
        return counts

    def window_bytes(self, rows: range, cols: range) -> int:
        return self.base.window_bytes(cols, rows) + ROW_BYTES * len(rows)

    def pieces(
        self, rows: range, cols: range, limit: int = SLAB_BYTES
    ) -> Iterator[tuple[int, int, Block]]:
        # A transposed sparse block has an offset for each of its rows, however few its entries.
        for band in blocks.steps(rows, max(1, limit // 4)):
            for col, row, block in self.base.pieces(cols, band, limit):
                yield row, col, blocks.transpose(block)

    def stored_pieces(
        self, rows: range, cols: range, limit: int = SLAB_BYTES
    ) -> Iterator[tuple[int, int, Block]]:
        for col, row, block in self.base.stored_pieces(cols, rows, limit):
            yield row, col, block.T

    def measure_window(
        self, rows: range, cols: range, limit: int = SLAB_BYTES, check: Check = lambda: None
    ) -> Profile:
        return self.base.measure_window(cols, rows, limit, check).transposed()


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


def aligned_slabs(
    rows: range, row_bytes: Callable[[range], np.ndarray], limit: int
) -> Iterator[range]:
    """Cut `rows` by `row_bytes(some rows)`, which is asked about a bounded number at a time."""
    for scan in blocks.steps(rows, _ROWS_PER_SCAN):
        weights = row_bytes(scan)
        total = int(weights.sum())
        # Even slabs spare the small last one, which would cost as much cache traffic as any.
        even = min(limit, 1.05 * total / max(1, math.ceil(total / limit)))
        for slab in blocks.cut_by_weight(weights, even):
            yield blocks.shift(slab, scan.start)
