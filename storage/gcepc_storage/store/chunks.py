"""Writing and reading the Zarr v3 arrays inside a tile.

That is done here, not through zarr-python, for two reasons. zarr-python reads a missing chunk as
zeros, which for us means a damaged store. And its copies and per-array set-up would cost more
than the arithmetic of a sparse product.
"""

from __future__ import annotations

import json
import threading
from collections.abc import Callable, Iterator
from typing import Any

import google_crc32c
import numpy as np

from ..errors import DamagedError
from ..matrices import indexing
from ..memory import blocks
from ..places.location import Location
from ..places.remote import REQUEST_BYTES
from . import sources
from .grid import CHECKSUM_BYTES, ChunkGrid, checksum
from .sinks import LocalSink, RemoteSink, Uploads

RUN_BYTES = 2**20
"""Bytes to a system call: few enough to be still in the cache when they are checksummed."""

LONG_RUN_BYTES = 4 * 2**20
"""The same for threads that do little but checksum, and would keep handing the GIL over."""

_BUFFER_BYTES = 2**18
"""Less than this is gathered before it is written."""

_ENDLESS = 2**62


def group_metadata(attributes: dict[str, Any]) -> dict[str, Any]:
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes}


def _runs(chunks: range, grid: ChunkGrid, size: int) -> Iterator[range]:
    """`chunks` in ranges of about `size` bytes, none of which crosses from one file to the next."""
    start, most, per_file = chunks.start, max(1, size // grid.chunk_bytes), grid.file_chunks
    while start < chunks.stop:
        stop = min(start + most, chunks.stop, (start // per_file + 1) * per_file)
        yield range(start, stop)
        start = stop


def as_chunks(rows: np.ndarray, grid: ChunkGrid) -> list[np.ndarray]:
    return list(rows.reshape(-1).view(np.uint8).reshape(-1, grid.chunk_bytes))


class ArrayWriter:
    """Appends rows to a new array. `guard` is called before each local file is made.

    With `shard_bytes`, it is a part of a store: the manifest will hold its metadata, and whoever
    gave `uploads` waits for them. Otherwise it stands alone, with a file for each chunk.
    """

    def __init__(
        self,
        location: Location,
        row_shape: tuple[int, ...],
        dtype: Any,
        guard: Callable[[], None],
        shard_bytes: int = 0,
        uploads: Uploads | None = None,
    ) -> None:
        self._location, self._shard_bytes = location, shard_bytes
        self._uploads = uploads or Uploads()
        self._sink = (
            LocalSink(location, guard) if location.local else RemoteSink(location, self._uploads)
        )
        grid = self._grid = self._grid_of((_ENDLESS, *row_shape), dtype)
        room = grid.chunk_rows * max(1, _BUFFER_BYTES // (grid.chunk_bytes or _ENDLESS))
        self._buffer = np.empty((room, *row_shape), grid.dtype)
        self._held = self._written = self.length = 0

    def _grid_of(self, shape: tuple[int, ...], dtype: Any) -> ChunkGrid:
        return ChunkGrid.of(shape, dtype, self._shard_bytes)

    def append(self, rows: np.ndarray) -> None:
        self.length += len(rows)
        if not rows.size:
            return
        buffer, chunk = self._buffer, self._grid.chunk_rows
        as_stored = rows.dtype == buffer.dtype and rows.flags.c_contiguous
        try:
            # Some rows always stay, so that `close` writes the last chunk and what ends its file.
            while self._held + len(rows) > len(buffer):
                taken = -self._held % chunk if as_stored else len(buffer) - self._held
                direct = (len(rows) - taken - 1) // chunk * chunk if as_stored else 0
                buffer[self._held : self._held + taken] = rows[:taken]
                self._write(buffer[: self._held + taken], rows[taken : taken + direct])
                self._held, rows = 0, rows[taken + direct :]
        finally:
            self._sink.pause()
        buffer[self._held : self._held + len(rows)] = rows
        self._held += len(rows)

    def _write(self, *stretches: np.ndarray) -> None:
        grid, first = self._grid, self._written
        chunks = [chunk for rows in stretches if len(rows) for chunk in as_chunks(rows, grid)]
        self._written += len(chunks)
        for run in _runs(range(first, self._written), grid, RUN_BYTES):
            parts: list[Any] = [None] * (2 * len(run))
            parts[::2] = part = chunks[run.start - first : run.stop - first]
            parts[1::2] = map(checksum, part)
            if ending := grid.ending(run[-1]):
                parts.append(ending)
            size = len(run) * (grid.chunk_bytes + CHECKSUM_BYTES) + len(ending or b"")
            self._sink.write(grid.key(run[0]), parts, size, ending is not None)

    def _write_only_chunk(self, rows: np.ndarray) -> None:
        # The usual way would add much to the cost of a tiny tile.
        chunk = rows.tobytes()
        content = chunk + checksum(chunk)
        self._sink.write(self._grid.key(0), [content], len(content), last=True)

    def close(self) -> None:
        shape = self.length, *self._buffer.shape[1:]
        grid = self._grid = self._grid_of(shape, self._buffer.dtype)
        try:
            if 0 < self.length == self._held == grid.chunk_rows:
                self._write_only_chunk(self._buffer[: self._held])
            elif self._held:
                padded = self._held + -self._held % grid.chunk_rows
                self._buffer[self._held : padded] = 0
                self._write(self._buffer[:padded])
            if not self._shard_bytes:
                content = json.dumps(grid.metadata()).encode()
                self._sink.write("zarr.json", [content], len(content), last=True)
                self._uploads.wait()
        finally:
            self._sink.pause()
            del self._buffer


class ConstantWriter:
    """For an array whose items are known, and need not be stored."""

    length = 0

    def append(self, rows: np.ndarray) -> None:
        self.length += len(rows)

    def close(self) -> None:
        pass


_per_thread = threading.local()


def spare(shape: tuple[int, ...], dtype: Any, size: int, use: str = "rows") -> np.ndarray:
    """Room of `size` bytes, in memory that this thread has had before for the same `use`."""
    if size > LONG_RUN_BYTES:
        return np.empty(shape, dtype)
    if len(getattr(_per_thread, use, ())) < size:
        room = np.empty(RUN_BYTES if size <= RUN_BYTES else LONG_RUN_BYTES, np.uint8)
        setattr(_per_thread, use, room)
    return np.ndarray(shape, dtype, getattr(_per_thread, use))


class ArrayReader:
    """Reads rows of an array that `ArrayWriter` wrote, refusing any chunk that is not whole.

    With `keep`, a remote array is read in wide parts, which this process remembers. Rows come
    in `dtype`, even if they lie in a narrower `stored_dtype`; but for `scan` and `as_stored`.
    """

    def __init__(
        self,
        location: Location,
        shape: tuple[int, ...],
        dtype: Any,
        shard_bytes: int = 0,
        keep: bool = False,
        stored_dtype: str | None = None,
    ) -> None:
        self._location, self._keep, self._dtype = location, keep, dtype
        self._grid = ChunkGrid.of(shape, stored_dtype or dtype, shard_bytes)

    def __getitem__(self, rows: slice) -> np.ndarray:
        shape = self._grid.shape
        span = range(*rows.indices(shape[0]))
        out = blocks.allocate((len(span), *shape[1:]), self._dtype, zeroed=False)
        self.read_into(out, span)
        return out

    @property
    def stored_dtype(self) -> np.dtype:
        return self._grid.dtype

    def as_stored(self, rows: range) -> np.ndarray:
        out = blocks.allocate((len(rows), *self._grid.shape[1:]), self.stored_dtype, zeroed=False)
        self.read_into(out, rows)
        return out

    def read_into(self, out: np.ndarray, rows: range, cols: slice | None = None) -> None:
        """Fill `out` with `rows`, or with their part in `cols`."""
        if not (rows and out.size):
            return
        grid = self._grid
        as_stored = out.shape[1:] == grid.shape[1:] and out.dtype == grid.dtype
        place = out if as_stored and out.flags.c_contiguous else None
        runs = self._runs_of(rows, place is not None)
        for top, room in self._filled(runs, self._keep, place, rows.start):
            start, stop = max(top, rows.start), min(top + len(room), rows.stop)
            part = room[start - top : stop - top]
            out[start - rows.start : stop - rows.start] = part if cols is None else part[:, cols]

    def scan(self, rows: range, size: int = RUN_BYTES) -> Iterator[tuple[int, np.ndarray]]:
        """`rows` in parts, each after the number of its first, and valid until the next read."""
        for top, room in self._filled(self._runs_of(rows, False, size), self._keep) if rows else ():
            yield max(top, rows.start), room[max(0, rows.start - top) : rows.stop - top]

    def take(self, rows: np.ndarray) -> np.ndarray:
        """Some rows, in rising order. Only the chunks that hold them are read."""
        grid = self._grid
        out = np.empty((len(rows), *grid.shape[1:]), self._dtype)
        spans = indexing.runs(np.unique(rows // grid.chunk_rows), 1)
        runs = (run for span in spans for run in _runs(span, grid, RUN_BYTES))
        low = 0
        for top, room in self._filled(runs):
            high = int(rows.searchsorted(top + len(room)))
            out[low:high], low = room[rows[low:high] - top], high
        return out

    def _filled(
        self,
        runs: Iterator[range],
        keep: bool = False,
        place: np.ndarray | None = None,
        first: int = 0,
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Each run's first row and its checked rows; but none that went straight to their `place`.

        That is an array for the rows from `first` on.
        """
        try:
            yield from self._decoded(runs, keep, place, first)
        except FileNotFoundError:
            raise self._damaged("a chunk is missing") from None
        except OSError:
            with self._location.naming_errors("read"):
                raise

    def _decoded(
        self, runs: Iterator[range], keep: bool, place: np.ndarray | None, first: int
    ) -> Iterator[tuple[int, np.ndarray]]:
        grid = self._grid
        if self._location.local:
            source = sources.from_disk(self._location, grid, runs)
        else:
            source = sources.from_remote(self._location, grid, runs, keep)
        try:
            for run, fill in source:
                top, bottom = run.start * grid.chunk_rows, run.stop * grid.chunk_rows
                room = None if place is None else place[max(0, top - first) : bottom - first]
                placed = room is not None and len(room) == bottom - top
                if room is None or not placed:
                    size = len(run) * grid.chunk_bytes
                    room = spare((bottom - top, *grid.shape[1:]), grid.dtype, size)
                chunks = as_chunks(room, grid)
                sums = fill(chunks)
                if sums is None or sums.tolist() != list(map(google_crc32c.value, chunks)):
                    raise self._failing(run[0])
                if not placed:
                    yield top, room
        finally:
            source.close()

    def _runs_of(self, rows: range, as_stored: bool, size: int = RUN_BYTES) -> Iterator[range]:
        """The chunks that hold `rows`, as they are fetched: from a disk, `size` bytes at a time."""
        grid, height = self._grid, self._grid.chunk_rows
        chunks = range(rows.start // height, (rows.stop - 1) // height + 1)
        if not self._location.local:
            if not self._keep:
                return _runs(chunks, grid, REQUEST_BYTES)
            step = max(1, RUN_BYTES // grid.chunk_bytes)
            stop = min(grid.chunks, chunks.stop + -chunks.stop % step)
            runs = _runs(range(chunks.start // step * step, stop), grid, RUN_BYTES)
            return (run for run in runs if blocks.overlap(run, chunks))
        parts = [chunks]
        if as_stored and len(chunks) > 2 and len(chunks) * grid.chunk_bytes > RUN_BYTES // 2:
            # Chunks that are wanted whole go straight to their place.
            first, last = -(-rows.start // height), rows.stop // height
            parts = [range(chunks.start, first), range(first, last), range(last, chunks.stop)]
        return (run for part in parts for run in _runs(part, grid, size))

    def _failing(self, chunk: int) -> DamagedError:
        sources.KEPT.clear()
        return self._damaged(f"{self._grid.key(chunk)} is truncated or fails its checksum")

    def _damaged(self, cause: str) -> DamagedError:
        return DamagedError(
            f"{self._location} is damaged: {cause}. Restore the store, or write it again."
        )


class ConstantReader(ArrayReader):
    """An array that is known to hold only `value`, and is not stored."""

    def __init__(self, location: Location, shape: tuple[int, ...], dtype: Any, value: int) -> None:
        super().__init__(location, shape, dtype, stored_dtype="uint8")
        self._value = value

    def read_into(self, out: np.ndarray, rows: range, cols: slice | None = None) -> None:
        out[...] = self._value

    def take(self, rows: np.ndarray) -> np.ndarray:
        return np.full((len(rows), *self._grid.shape[1:]), self._value, self._dtype)
