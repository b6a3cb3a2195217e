"""A file of which small parts are read again and again, and long stretches once."""

from __future__ import annotations

import contextlib
import io
import os
import threading
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

from ..errors import StoreError
from ..places.location import Location
from .files import open_random, read_part, size_for_parts

_LEAST_REQUEST = 2**15
_MOST_AHEAD = 2**21
_KEPT_BYTES = 4 * _MOST_AHEAD
_MOST_EXTENTS = 64

_LEAST_CHUNK = 2**12
"""A shorter read is taken for one of a header or an index."""


class ScatteredFile:
    """A file that is opened for each read. Of a remote one, recent downloads are kept.

    fsspec's caches fetch blocks of one size. Small blocks take a request for each of HDF5's
    chunks, and large ones are mostly wasted on its headers and at the ends of a task's rows.
    """

    def __init__(self, location: Location) -> None:
        self.location = location
        self.kept_bytes = 0 if location.local else _KEPT_BYTES + _MOST_AHEAD
        self._downloads: _Downloads | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return ScatteredFile, (self.location,)

    def forget(self) -> None:
        self._downloads = None

    @contextlib.contextmanager
    def opened(self, chunks: int = 0) -> Iterator[IO[bytes]]:
        """The file. `chunks` is how many will be read that probably lie end to end."""
        if self.location.local:
            with open_random(self.location) as file:
                yield file
            return
        downloads = self._downloads = self._downloads or _Downloads(self.location)
        cursor: Any = _Cursor(downloads, chunks)
        yield cursor


class _Extent(NamedTuple):
    start: int
    content: bytes
    run: int
    """How much has been read in order, up to its end."""

    @property
    def stop(self) -> int:
        return self.start + len(self.content)


class _Downloads:
    """The parts of a remote file that were read last."""

    def __init__(self, location: Location) -> None:
        self.location, self._lock = location, threading.Lock()
        self._extents: list[_Extent] = []
        self.size = size_for_parts(location)

    def read_into(self, out: memoryview, start: int, ahead: int | None) -> None:
        """Fill `out`. If that takes a download, fetch the next `ahead` bytes with it."""
        at, stop = start, start + len(out)
        with self._lock:
            while at < stop:
                held = (extent for extent in self._extents if extent.start <= at < extent.stop)
                extent = next(held, None) or self._download(at, stop, ahead)
                part = memoryview(extent.content)[at - extent.start : stop - extent.start]
                out[at - start : at - start + len(part)] = part
                at += len(part)
                self._keep(extent)

    def _download(self, start: int, stop: int, ahead: int | None) -> _Extent:
        # An index lies among the chunks, so a stretch may go on after a small gap.
        before = [e for e in self._extents if 0 <= start - e.stop <= _LEAST_REQUEST]
        run = max((extent.run for extent in before), default=0)
        # A guess is a part of what has been read in order, which bounds the waste.
        if ahead is None:
            size = max(_LEAST_REQUEST, run // 4)
        else:
            size = max(stop - start + ahead, run // 16)
        limit = min([self.size, *(e.start for e in self._extents if e.start >= stop)])
        stop = min(max(stop, start + min(size, _MOST_AHEAD)), limit)
        content = read_part(self.location, start, stop)
        if len(content) != stop - start:
            raise StoreError(f"{self.location} changed while it was being read. Open it again.")
        # What a stretch has left behind must not push out the headers, which are read again.
        self._extents = [e for e in self._extents if e not in before or e.run <= _LEAST_REQUEST]
        return _Extent(start, content, run + len(content))

    def _keep(self, extent: _Extent) -> None:
        if self._extents and self._extents[0] is extent:
            return
        if len(extent.content) > _MOST_AHEAD:
            extent = _Extent(extent.stop, b"", extent.run)
        kept = [extent, *(other for other in self._extents if other is not extent)]
        while len(kept) > _MOST_EXTENTS or sum(len(e.content) for e in kept) > _KEPT_BYTES:
            kept.pop()
        self._extents = kept


class _Cursor(io.RawIOBase):
    def __init__(self, downloads: _Downloads, chunks: int) -> None:
        self._downloads, self._chunks, self._at = downloads, chunks, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._at = offset + (0, self._at, self._downloads.size)[whence]
        return self._at

    def readinto(self, buffer: Any) -> int:
        out = memoryview(buffer).cast("B")[: max(0, self._downloads.size - self._at)]
        ahead = None
        if self._chunks and len(out) >= _LEAST_CHUNK:
            self._chunks -= 1
            ahead = self._chunks * len(out)
        self._downloads.read_into(out, self._at, ahead)
        self._at += len(out)
        return len(out)
