"""Other tools' arrays on disk, as matrices that workers read in place."""

from __future__ import annotations

import abc
import bisect
import hashlib
import itertools
import math
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from .. import blocks
from ..blocks import Block
from ..compressed import CsrArrays
from ..errors import DamagedError, InputError
from ..location import Location
from ..matrix import SLAB_BYTES, Windowed
from ..memory import content_digest
from ..profile import Profile
from ..retile import DENSE_TILE_WIDTH, write_pieces
from ..sequential import MAX_ENTRIES
from ..tile import Shelf
from ..tiled import Tiled
from .binary import narrowed, sparse_dtype

_REQUEST_BYTES = 8 * 2**20
"""How much is decoded at once, unless one chunk is larger."""

_BAND_BYTES = 64 * 2**20
"""The largest row of chunks that is kept for the next read, unless one chunk is larger."""


class StoredArray(abc.ABC):
    """A vector or matrix in chunks that are decoded whole. It pickles without handles or data.

    Readers go down the rows, so the row of chunks in which a read ends is kept for the next.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]
    """(1, …) where any part can be read on its own."""
    _band: tuple[range, range, np.ndarray] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in self.__dict__.items() if not k.startswith("_")}

    @abc.abstractmethod
    def fetch(self, window: tuple[slice, ...]) -> np.ndarray:
        """Read a window that is not empty."""

    def absent_chunks(self) -> Iterable[range]:
        """The parts of a vector that are not stored, and read as a fill value."""
        return []

    @property
    def grain(self) -> tuple[int, int]:
        sides = [max(1, min(pair)) for pair in zip(self.chunks, self.shape, strict=True)]
        return sides[0], math.prod(sides[1:])

    @property
    def _chunk_bytes(self) -> int:
        return math.prod(self.chunks) * self.dtype.itemsize

    @property
    def widest_band(self) -> int:
        """The most columns of which a row of chunks is kept."""
        return self.grain[1] * max(1, _BAND_BYTES // self._chunk_bytes)

    @property
    def overhead(self) -> int:
        """Bytes beside a result: the band that is kept, and a request, encoded and decoded."""
        height, width = self.grain[0], (*self.shape, 1)[1]
        band = height * min(width, self.widest_band) * self.dtype.itemsize * (height > 1)
        whole = math.prod(self.shape) * self.dtype.itemsize
        return band + 2 * max(self._chunk_bytes, min(_REQUEST_BYTES, whole))

    def __getitem__(self, span: slice) -> np.ndarray:
        return self.read(range(*span.indices(self.shape[0])), range(1)).reshape(-1)

    def read(self, rows: range, cols: range) -> np.ndarray:
        """A window, as a new two-dimensional array in native byte order."""
        out = np.empty((len(rows), len(cols)), self.dtype.newbyteorder("="))
        if not out.size:
            return out
        top, height = rows.start, self.grain[0]
        # Threads may replace the band at any time, but never change one.
        band = self._band
        if band and top in band[0] and blocks.overlap(band[1], cols) == cols:
            held = blocks.overlap(band[0], rows)
            out[: len(held)] = band[2][_within(held, band[0]), _within(cols, band[1])]
            top = held.stop
        last = (rows.stop - 1) // height * height
        tail = range(last, min(last + height, self.shape[0]))
        if top < rows.stop < tail.stop and len(cols) <= self.widest_band:
            self._band = band = None
            kept = np.empty((len(tail), len(cols)), out.dtype)
            self._fill(kept, tail, cols)
            self._band = tail, cols, kept
            held = range(max(top, tail.start), rows.stop)
            out[_within(held, rows)] = kept[_within(held, tail)]
            rest = range(top, held.start)
        else:
            rest = range(top, rows.stop)
        self._fill(out[_within(rest, rows)], rest, cols)
        return out

    def _fill(self, out: np.ndarray, rows: range, cols: range) -> None:
        height, width = self.grain
        chunks = max(1, _REQUEST_BYTES // self._chunk_bytes)
        across = min(chunks, -(-len(cols) // width))
        panels = (
            [cols]
            if len(cols) <= across * width < chunks * width
            else _aligned(cols, across * width)
        )
        for down, panel in itertools.product(_aligned(rows, chunks // across * height), panels):
            window = (blocks.as_slice(down), blocks.as_slice(panel))[: len(self.shape)]
            found = self.fetch(window).reshape(len(down), len(panel))
            out[_within(down, rows), _within(panel, cols)] = found


def _within(part: range, whole: range) -> slice:
    return blocks.as_slice(blocks.shift(part, -whole.start))


def _aligned(span: range, size: int) -> Iterator[range]:
    """`span`, cut at the multiples of `size`."""
    for piece in blocks.steps(range(span.start // size * size, span.stop), size):
        if part := blocks.overlap(piece, span):
            yield part


class InPlace(Windowed):
    """A matrix at the path `inner` of a file or store, or in an object if there is no location."""

    def __init__(self, location: Location | None, inner: str, format: str) -> None:
        self.location, self.inner, self.format = location, inner, format
        self.shared = location is not None
        self.name = "/".join(filter(None, [str(location), inner])) if location else f"The {format}"

    def details(self) -> dict[str, Any]:
        return {"path": self.inner} if self.inner else {}

    def fingerprint(self) -> str | None:
        if self.location is None:
            return content_digest(self)
        # The rest of a store may be large, and may change without harm.
        inside = self.inner and not self.location.is_file()
        stamp = (self.location / self.inner if inside else self.location).stamp()
        return hashlib.sha256(repr((stamp, self.inner, self.shape)).encode()).hexdigest()

    def load(self) -> Block:
        return self.read(*self.whole)


class StoredDense(InPlace):
    sparse = False

    def __init__(
        self, array: StoredArray, location: Location | None, inner: str, format: str
    ) -> None:
        super().__init__(location, inner, format)
        self.shape = blocks.check_shape(array.shape, self.name)
        self.dtype = blocks.check_dtype(array.dtype, self.name)
        if math.prod(self.shape) > MAX_ENTRIES:
            raise InputError(
                f"{self.name} claims the shape {self.shape}, but a dense matrix may have at most "
                f"{MAX_ENTRIES:,} entries."
            )
        self._array, self.vector = array, len(array.shape) == 1
        self.read_overhead = array.overhead

    @property
    def grain(self) -> tuple[int, int]:
        return self._array.grain

    def read(self, rows: range, cols: range) -> Block:
        return self._array.read(rows, cols)

    def pieces(
        self, rows: range, cols: range, limit: int = SLAB_BYTES
    ) -> Iterator[tuple[int, int, Block]]:
        for panel in _aligned(cols, self._array.widest_band):
            yield from super().pieces(rows, panel, limit)

    def write_tiles(self, shelf: Shelf, client: Any = None) -> Tiled:
        # Reading the narrow panels of tiles one by one would decode a wide chunk for each.
        width = max(1, DENSE_TILE_WIDTH // self.grain[1]) * self.grain[1]
        rows, cols = self.whole
        pieces = (
            piece for panel in blocks.steps(cols, width) for piece in self.pieces(rows, panel)
        )
        profile = Profile.empty(self.shape)
        tiles = write_pieces(narrowed(pieces), shelf, self, profile)
        return Tiled(shelf.location, self.shape, self.dtype, False, tiles, profile)


class StoredCsr(InPlace):
    """Three arrays as CSR. For CSC, this is the transpose of the matrix that they mean."""

    sparse = True

    def __init__(
        self,
        arrays: tuple[StoredArray, StoredArray, StoredArray],
        shape: tuple[int, int],
        location: Location | None,
        inner: str,
        format: str,
    ) -> None:
        super().__init__(location, inner, format)
        data, indices, indptr = arrays
        self.shape = blocks.check_shape(shape, self.name)
        self.dtype = sparse_dtype(data.dtype, self.name)
        if any(len(a.shape) != 1 for a in arrays) or {indices.dtype.kind, indptr.dtype.kind} - {
            *"iu"
        }:
            raise self._damaged(
                "data, indices and indptr must be vectors, the last two of integers"
            )
        if indptr.shape[0] != self.shape[0] + 1 or data.shape != indices.shape:
            raise self._damaged("the lengths of data, indices and indptr do not fit its shape")
        self._entries = data.shape[0]
        self._check_absent(data, indices, indptr)
        if indptr[:1][0] != 0 or indptr[-1:][0] != self._entries:
            raise self._damaged("its indptr does not rise from 0 to the number of entries")
        self._csr = CsrArrays(
            *arrays, width=self.shape[1], entries=self._entries, dtype=self.dtype, name=self.name
        )
        self.read_overhead = sum(array.overhead for array in arrays)
        chunk = max(data.grain[0], indices.grain[0])
        self._height = min(self.shape[0], chunk * self.shape[0] // max(1, self._entries))

    def _damaged(self, cause: str) -> DamagedError:
        return DamagedError(f"{self.name} is damaged: {cause}. Write it again from its source.")

    def _check_absent(self, data: StoredArray, indices: StoredArray, indptr: StoredArray) -> None:
        """Zarr leaves out chunks of zeros, so an absent one is a fault only where none fits."""
        for part in indptr.absent_chunks():
            # Only the rows at the top can have the offset 0, and then no row takes over theirs.
            after = int(indptr[part.stop : part.stop + 1].sum())
            before = indptr[max(0, part.start - 1) : part.start].any()
            if before or after > self.shape[1] or len(np.unique(indices[:after])) < after:
                raise self._damaged("a chunk of its indptr is missing")
        for part in indices.absent_chunks():
            # No row holds the index 0 twice.
            if _rows_holding(indptr, part) < len(part):
                raise self._damaged("a chunk of its indices is missing")
        if absent := sum(map(len, data.absent_chunks())):
            warnings.warn(
                f"{self.name}: {absent:,} of its {self._entries:,} stored values are in chunks "
                "that are absent, and read as zeros. That is right only if they were explicit "
                "zeros; if not, the store is incomplete.",
                stacklevel=2,
            )

    def details(self) -> dict[str, Any]:
        return {**super().details(), "entries": self._entries}

    @property
    def grain(self) -> tuple[int, int]:
        return max(1, self._height), self.shape[1]

    def row_counts(self, rows: range, cols: range) -> np.ndarray:
        return self._csr.row_counts(rows, cols)

    def read(self, rows: range, cols: range) -> Block:
        return self._csr.read(rows, cols)


def _rows_holding(indptr: StoredArray, entries: range) -> int:
    """How many rows have some of these entries."""
    first, last = (
        bisect.bisect(range(indptr.shape[0]), entry, key=lambda row: indptr[row : row + 1][0])
        for entry in (entries[0], entries[-1])
    )
    scans = blocks.steps(range(max(1, first), last), 2**20)
    return 1 + sum(int(np.count_nonzero(np.diff(indptr[s.start - 1 : s.stop]))) for s in scans)
