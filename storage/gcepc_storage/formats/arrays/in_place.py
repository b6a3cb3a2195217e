"""Other tools' arrays on disk, as matrices that workers read in place."""

from __future__ import annotations

import bisect
import hashlib
import math
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any

import numpy as np

from ...errors import InputError, damaged
from ...matrices.in_memory import content_digest
from ...matrices.matrix import DENSE_TILE_WIDTH, SLAB_BYTES, Source
from ...matrices.windowed import Windowed
from ...memory import blocks
from ...memory.blocks import Block, sparse_dtype
from ...memory.csr import CsrReader
from ...places.location import Location
from ...store.copying import cut_to_tile_width
from ..sequential import MAX_ENTRIES
from ..stamp import stamp, stamps
from .chunked import ChunkedArray, aligned, overhead

_LARGEST_COPIED = 128 * 2**20
"""Up to this size, a matrix that is slow to reach is downloaded once and copied to tiles."""


class InPlace(Windowed):
    """A matrix at the path `inner` of a file or store, or in an object if there is no location.

    A user may keep it while the files are rewritten. So what was learnt of them is trusted only
    for one pass down the rows, or for as long as the copy in a task lives.
    """

    _in_task = False
    _next_row: int | None = None

    def __init__(
        self, arrays: Sequence[ChunkedArray], location: Location | None, inner: str, format: str
    ) -> None:
        self._arrays, self.location, self.inner, self.format = arrays, location, inner, format
        # Spare tasks read again, which counts for most where tasks are few.
        size = sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays)
        copied = arrays[0].slow_to_reach and size <= _LARGEST_COPIED
        self.shared = location is not None and not copied
        self.slow_to_read = any(x.slow_to_reach or x.slow_to_decode for x in arrays)
        self.name = "/".join(filter(None, [str(location), inner])) if location else f"The {format}"
        self._packing = arrays[0].packing

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_in_task": True, "_next_row": None}

    def _reach(self, rows: range, continues: bool) -> None:
        """Note a read of `rows`, which starts a new pass unless it `continues` the last."""
        if self._next_row is None or not (continues or self._in_task):
            self._start_pass()
        # A read from the top continues nothing.
        self._next_row = rows.stop or -1

    def _start_pass(self) -> None:
        for array in self._arrays:
            array.forget()

    def details(self) -> dict[str, Any]:
        path = {"path": self.inner} if self.inner else {}
        return {**path, **(self._packing.details() if self._packing else {})}

    def sources(self) -> list[Source]:
        found = [Source(file) for array in self._arrays for file in array.unlisted_files()]
        if (place := self.location) is None:
            return [*self.backing, *found]
        if self.inner and not place.is_file():
            return [Source(place, watched=False), Source(place / self.inner), *found]
        return [Source(place), *found]

    def fingerprint(self) -> str | None:
        if self.location is None:
            return content_digest(self)
        place = self.location
        if place.is_file():
            files = stamp(place)
        else:
            # The rest of a store may be large, and may change without harm.
            files = stamp(place / self.inner if self.inner else place) if place.listable else ""
        facts: tuple[object, ...] = files, self.inner, self.shape
        unlisted = [file for array in self._arrays for file in array.unlisted_files()]
        if unlisted or self._packing:
            facts += stamps(unlisted), self._packing
        return hashlib.sha256(repr(facts).encode()).hexdigest()

    def load(self) -> Block:
        return self.read(*self.whole)


class DenseInPlace(InPlace):
    sparse = False

    def __init__(
        self, array: ChunkedArray, location: Location | None, inner: str, format: str
    ) -> None:
        super().__init__([array], location, inner, format)
        self.shape = blocks.check_shape(array.shape, self.name)
        self.dtype = blocks.check_dtype(array.dtype, self.name)
        if self._packing:
            self.dtype = self._packing.dtype
        if math.prod(self.shape) > MAX_ENTRIES:
            raise InputError(
                f"{self.name} claims the shape {self.shape}, but a dense matrix may have at most "
                f"{MAX_ENTRIES:,} entries."
            )
        self._array, self.vector = array, len(array.shape) == 1
        self.read_overhead = overhead([array])

    @property
    def grain(self) -> tuple[int, int]:
        return self._array.grain

    def read(self, rows: range, cols: range) -> Block:
        self._reach(rows, rows.start == self._next_row)
        stored = self._array.read(rows, cols)
        return self._packing.unpack(stored) if self._packing else stored

    def pieces(
        self, rows: range, cols: range, limit: int = SLAB_BYTES
    ) -> Iterator[tuple[int, int, Block]]:
        for panel in aligned(cols, self._array.widest_band):
            yield from super().pieces(rows, panel, limit)

    def tile_pieces(self) -> Generator[tuple[int, int, Block], None, None]:
        # Reading the narrow panels of tiles one by one would decode a wide chunk for each.
        width = max(1, DENSE_TILE_WIDTH // self.grain[1]) * self.grain[1]
        rows, cols = self.whole
        for panel in blocks.steps(cols, width):
            yield from cut_to_tile_width(self.pieces(rows, panel))


class CsrInPlace(InPlace):
    """Three arrays as CSR. For CSC, this is the transpose of the matrix that they mean.

    `check` raises if what told their shape and layout no longer does.
    """

    sparse = True

    def __init__(
        self,
        arrays: tuple[ChunkedArray, ChunkedArray, ChunkedArray],
        shape: tuple[int, int],
        location: Location | None,
        inner: str,
        format: str,
        check: Callable[[], None],
    ) -> None:
        super().__init__(arrays, location, inner, format)
        data, indices, indptr = arrays
        self.shape = blocks.check_shape(shape, self.name)
        self.dtype = sparse_dtype(data.dtype, self.name)
        if self._packing:
            self.dtype = self._packing.dtype
            if self._packing.offset:
                raise InputError(
                    f"{self.name} is sparse and has an add_offset, which may or may not apply to "
                    "the entries that are not stored. Write it with the true values."
                )
        if any(len(a.shape) != 1 for a in arrays) or {indices.dtype.kind, indptr.dtype.kind} - {
            *"iu"
        }:
            raise damaged(
                self.name, "data, indices and indptr must be vectors, the last two of integers"
            )
        if indptr.shape[0] != self.shape[0] + 1 or data.shape != indices.shape:
            raise damaged(self.name, "the lengths of data, indices and indptr do not fit its shape")
        self._entries = data.shape[0]
        self._check_absent(data, indices, indptr)
        if indptr[:1][0] != 0 or indptr[-1:][0] != self._entries:
            raise damaged(self.name, "its indptr does not rise from 0 to the number of entries")
        self._csr = CsrReader(
            *(_Unpacked(data) if self._packing else data, indices, indptr),
            width=self.shape[1],
            entries=self._entries,
            dtype=self.dtype,
            name=self.name,
        )
        self._check, self.read_overhead = check, overhead(arrays)
        chunk = max(data.grain[0], indices.grain[0])
        self._height = min(self.shape[0], chunk * self.shape[0] // max(1, self._entries))

    def _start_pass(self) -> None:
        super()._start_pass()
        self._check()
        # The offsets are read first, and would look damaged beside another number of entries.
        self._arrays[0].check()

    def _check_absent(
        self, data: ChunkedArray, indices: ChunkedArray, indptr: ChunkedArray
    ) -> None:
        """Zarr leaves out chunks of zeros, so an absent one is a fault only where none fits."""
        for part in indptr.absent_chunks():
            # Only the rows at the top can have the offset 0, and then no row takes over theirs.
            after = int(indptr[part.stop : part.stop + 1].sum())
            before = indptr[max(0, part.start - 1) : part.start].any()
            if before or after > self.shape[1] or len(np.unique(indices[:after])) < after:
                raise damaged(self.name, "a chunk of its indptr is missing")
        for part in indices.absent_chunks():
            # No row holds the index 0 twice.
            if _rows_holding(indptr, part) < len(part):
                raise damaged(self.name, "a chunk of its indices is missing")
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
        # Rows are counted before they are read.
        self._reach(rows[:0], continues=False)
        return self._csr.row_counts(rows, cols)

    def read(self, rows: range, cols: range) -> Block:
        self._reach(rows, rows.start == self._next_row)
        return self._csr.read(rows, cols)


class _Unpacked:
    """The true values of a packed vector, by slices."""

    def __init__(self, stored: ChunkedArray) -> None:
        self.stored = stored

    def __getitem__(self, span: slice) -> np.ndarray:
        assert self.stored.packing
        return self.stored.packing.unpack(self.stored[span])


def _rows_holding(indptr: ChunkedArray, entries: range) -> int:
    """How many rows have some of these entries."""
    first, last = (
        bisect.bisect(range(indptr.shape[0]), entry, key=lambda row: indptr[row : row + 1][0])
        for entry in (entries[0], entries[-1])
    )
    scans = blocks.steps(range(max(1, first), last), 2**20)
    return 1 + sum(int(np.count_nonzero(np.diff(indptr[s.start - 1 : s.stop]))) for s in scans)
