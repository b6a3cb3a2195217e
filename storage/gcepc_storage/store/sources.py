"""Where a reader's bytes come from. A source fills chunks, and returns what lies after each."""

from __future__ import annotations

import collections
import os
import threading
from collections.abc import Callable, Generator, Iterable

import numpy as np

from ..places import disk, remote
from ..places.location import Location
from .grid import CHECKSUM_BYTES, ChunkGrid

Fill = Callable[[list[np.ndarray]], np.ndarray | None]
"""Fills the chunks of a run and gives their checksums; or None, if the file is not as it should be.

A run is a range of chunks in one file. If it reaches the last, the rest of the file is checked.
"""

Source = Generator[tuple[range, Fill], None, None]


def _extent(grid: ChunkGrid, run: range) -> tuple[int, bytes | None]:
    return len(run) * (grid.chunk_bytes + CHECKSUM_BYTES), grid.ending(run[-1])


def from_disk(folder: Location, grid: ChunkGrid, runs: Iterable[range]) -> Source:
    """Close the iterator, to close its file."""
    key, file = "", -1

    def fill(chunks: list[np.ndarray]) -> np.ndarray | None:
        size, ending = _extent(grid, run)
        sums = np.empty(len(run), "<u4")
        parts: list[object] = [None] * (2 * len(run))
        parts[::2], parts[1::2] = chunks, sums.reshape(-1, 1)
        if ending is not None:
            # One byte more shows a file that is too long.
            parts.append(rest := bytearray(len(ending) + 1))
            size += len(ending)
        whole = disk.read_all(file, grid.offset(run[0]), parts, size) == size
        return sums if whole and (ending is None or rest[:-1] == ending) else None

    try:
        for run in runs:
            if grid.key(run[0]) != key:
                key, opened, file = grid.key(run[0]), file, -1
                if opened >= 0:
                    os.close(opened)
                file = os.open(f"{folder.url}/{key}", disk.READ)
            yield run, fill
    finally:
        if file >= 0:
            os.close(file)


def from_remote(folder: Location, grid: ChunkGrid, runs: Iterable[range], keep: bool) -> Source:
    """Several runs are fetched at once. With `keep`, they are remembered for the next reader."""

    def start(run: range) -> tuple[range, Fill]:
        size, ending = _extent(grid, run)
        file, offset = folder / grid.key(run[0]), grid.offset(run[0])
        span = range(offset, offset + size + (0 if ending is None else len(ending) + 1))
        known = KEPT.get((file.url, span)) if keep else None
        wait = (lambda: known) if known else file.start_read(span)

        def fill(chunks: list[np.ndarray]) -> np.ndarray | None:
            content = wait()
            if len(content) < size or content[size:] != (ending or b""):
                return None
            if keep:
                KEPT.put((file.url, span), content)
            stored = np.frombuffer(content, np.uint8, size).reshape(len(run), -1)
            for chunk, found in zip(chunks, stored, strict=True):
                chunk[:] = found[:-CHECKSUM_BYTES]
            return stored[:, -CHECKSUM_BYTES:].copy().view("<u4")[:, 0]

        return run, fill

    yield from remote.ahead(map(start, runs))


class _Kept:
    """The parts of files that were read last. They cannot be stale: no name is used twice."""

    _ENTRY_BYTES = 512

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._parts: collections.OrderedDict[object, bytes] = collections.OrderedDict()
        self._size = 0

    def get(self, key: object) -> bytes | None:
        with self._lock:
            return self._parts.get(key)

    def put(self, key: object, content: bytes) -> None:
        with self._lock:
            self._size += 0 if key in self._parts else len(content) + self._ENTRY_BYTES
            self._parts.setdefault(key, content)
            self._parts.move_to_end(key)
            while self._size > remote.KEPT_BYTES:
                self._size -= len(self._parts.popitem(last=False)[1]) + self._ENTRY_BYTES

    def clear(self) -> None:
        with self._lock:
            self._parts.clear()
            self._size = 0


KEPT = _Kept()
