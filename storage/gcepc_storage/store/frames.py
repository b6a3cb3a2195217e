"""Fetching compressed chunks, which Blosc calls frames, through the index at each file's end."""

from __future__ import annotations

import os
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..errors import DamagedError
from ..memory import blocks
from ..places import disk, remote
from ..places.location import Location
from .chunks import RUN_BYTES, spare
from .grid import CHECKSUM_BYTES, ChunkGrid, checksum
from .sources import KEPT

_NOT_WORTH_A_ROUND_TRIP = 2**18
"""A remote file of this size is fetched whole, and brings its index with it."""

_NOTHING = np.empty(0, np.uint8)


class _Request(NamedTuple):
    """For the bytes `span` of a remote file, which hold `chunks`."""

    file: int
    chunks: range
    span: range
    wait: Callable[[], np.ndarray]


class Frames:
    """The files of one compressed array. `failing` makes the error for a damaged chunk."""

    def __init__(
        self,
        folder: Location,
        grid: ChunkGrid,
        file_bytes: tuple[int, ...],
        failing: Callable[[int], DamagedError],
    ) -> None:
        self._folder, self._grid = folder, grid
        self._file_bytes, self._failing = file_bytes, failing

    def read(
        self, runs: Iterable[range], keep: bool
    ) -> Generator[tuple[int, np.ndarray], None, None]:
        """Each chunk's number and its checked frame, which is valid until the next read.

        With `keep`, what comes from a remote file is remembered for the next reader.
        """
        per_file = self._grid.file_chunks
        parts = (
            (file, blocks.overlap(run, self._grid.chunks_in(file)))
            for run in runs
            for file in range(run.start // per_file, run[-1] // per_file + 1)
        )
        if self._folder.local:
            for file, chunks in parts:
                yield from self._from_disk(file, chunks)
        else:
            for request in remote.ahead(x for part in parts for x in self._requests(*part, keep)):
                yield from self._from_remote(request)

    def _from_disk(self, file: int, chunks: range) -> Iterator[tuple[int, np.ndarray]]:
        def fetch(span: range) -> np.ndarray:
            room = spare((len(span),), np.uint8, len(span), "frames") if span else _NOTHING
            if disk.read_all(descriptor, span.start, [room], len(span)) != len(span):
                raise self._failing(chunks[0])
            return room

        descriptor = os.open(f"{self._folder.url}/{self._grid.key(chunks[0])}", disk.READ)
        try:
            if os.fstat(descriptor).st_size != self._file_bytes[file]:
                raise self._failing(chunks[0])
            edges = self._edges(file, chunks, fetch(self._index_span(file)))
            if len(chunks) > 2:
                # The disk would stand idle while these are decoded, and a long read goes on.
                disk.expect(descriptor, range(edges[0], 3 * edges[-1] - 2 * edges[0]))
            for chunk, span in zip(chunks, blocks.spans(edges), strict=True):
                yield chunk, self._checked(chunk, fetch(span))
        finally:
            os.close(descriptor)

    def _requests(self, file: int, chunks: range, keep: bool) -> Iterator[_Request]:
        """Begin to fetch `chunks`, a bounded number of bytes at a time."""
        limit, whole = RUN_BYTES if keep else remote.REQUEST_BYTES, range(self._file_bytes[file])
        is_small = keep or len(whole) <= _NOT_WORTH_A_ROUND_TRIP
        if len(whole) <= limit and (is_small or chunks == self._grid.chunks_in(file)):
            yield _Request(file, chunks, whole, self._start(file, whole, keep))
            return
        edges = self._remote_edges(file, chunks)
        for part in blocks.cut_by_weight(np.diff(edges), limit):
            span = range(edges[part.start], edges[part.stop])
            wanted = blocks.shift(part, chunks.start)
            yield _Request(file, wanted, span, self._start(file, span, keep))

    def _from_remote(self, request: _Request) -> Iterator[tuple[int, np.ndarray]]:
        file, chunks, content = request.file, request.chunks, request.wait()
        if len(content) == self._file_bytes[file]:
            edges = self._edges(file, chunks, content[self._index_span(file).start :])
        else:
            edges = [edge - request.span.start for edge in self._remote_edges(file, chunks)]
        for chunk, span in zip(chunks, blocks.spans(edges), strict=True):
            yield chunk, self._checked(chunk, content[blocks.as_slice(span)])

    def _remote_edges(self, file: int, chunks: range) -> list[int]:
        span = self._index_span(file)
        return self._edges(file, chunks, self._start(file, span, keep=True)() if span else _NOTHING)

    def _start(self, file: int, span: range, keep: bool) -> Callable[[], np.ndarray]:
        first = self._grid.chunks_in(file)[0]
        at = self._folder / self._grid.key(first)
        # One byte more shows a file that is too long.
        asked = range(span.start, span.stop + (span.stop == self._file_bytes[file]))
        known = KEPT.get((at.url, asked)) if keep else None
        wait = (lambda: known) if known else at.start_read(asked)

        def content() -> np.ndarray:
            if len(found := wait()) != len(span):
                raise self._failing(first)
            if keep:
                KEPT.put((at.url, asked), found)
            return np.frombuffer(found, np.uint8)

        return content

    def _index_span(self, file: int) -> range:
        return range(self._file_bytes[file] - self._grid.index_bytes, self._file_bytes[file])

    def _edges(self, file: int, chunks: range, index: np.ndarray) -> list[int]:
        """Where in their file `chunks` begin, and the last of them ends."""
        edges = self._grid.edges(file, index.tobytes(), self._file_bytes[file])
        if edges is None:
            raise self._failing(chunks[0])
        return edges[chunks.start % self._grid.file_chunks :][: len(chunks) + 1]

    def _checked(self, chunk: int, stored: np.ndarray) -> np.ndarray:
        frame = stored[:-CHECKSUM_BYTES]
        if checksum(frame) != stored[-CHECKSUM_BYTES:].tobytes():
            raise self._failing(chunk)
        return frame
