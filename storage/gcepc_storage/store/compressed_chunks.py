"""Writing and reading arrays whose chunks are compressed, and so are found through an index."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..places.location import Location
from .chunks import RUN_BYTES, ArrayReader, ArrayWriter, as_chunks, spare
from .encoding import Encoding, decompress
from .frames import Frames
from .grid import CHECKSUM_BYTES, ChunkGrid, checksum
from .sinks import Uploads


class CompressingWriter(ArrayWriter):
    def __init__(
        self,
        location: Location,
        row_shape: tuple[int, ...],
        encoding: Encoding,
        guard: Callable[[], None],
        shard_bytes: int,
        uploads: Uploads,
    ) -> None:
        assert encoding.codec
        self._codec, self.encoding = encoding.codec, encoding
        super().__init__(location, row_shape, encoding.dtype, guard, shard_bytes, uploads)
        self._sizes: list[int] = []
        """Of the chunks in the file that is being written, with their checksums."""

    def _grid_of(self, shape: tuple[int, ...], dtype: Any) -> ChunkGrid:
        return ChunkGrid.of(shape, dtype, self._shard_bytes, compressed=True)

    def _write(self, *stretches: np.ndarray) -> None:
        grid = self._grid
        for chunk in (chunk for rows in stretches if len(rows) for chunk in as_chunks(rows, grid)):
            content = self._codec.compress(chunk.view(grid.dtype))
            parts = [content, checksum(content)]
            self._sizes.append(len(content) + CHECKSUM_BYTES)
            if is_last := grid.ends_file(self._written):
                parts.append(grid.shard_index(self._sizes))
                file_bytes = *self.encoding.file_bytes, sum(self._sizes) + len(parts[-1])
                self.encoding, self._sizes = self.encoding._replace(file_bytes=file_bytes), []
            self._sink.write(grid.key(self._written), parts, sum(map(len, parts)), is_last)
            self._written += 1

    def _write_only_chunk(self, rows: np.ndarray) -> None:
        self._write(rows)


class DecompressingReader(ArrayReader):
    def __init__(
        self,
        location: Location,
        shape: tuple[int, ...],
        dtype: Any,
        shard_bytes: int,
        keep: bool,
        encoding: Encoding,
    ) -> None:
        super().__init__(location, shape, dtype, shard_bytes, keep)
        self._grid = ChunkGrid.of(shape, encoding.dtype, shard_bytes, compressed=True)
        self._frames = Frames(location, self._grid, encoding.file_bytes, self._failing)

    def _runs_of(self, rows: range, as_stored: bool, size: int = RUN_BYTES) -> Iterator[range]:
        # Only the index tells how many chunks make a request, so `Frames` cuts this.
        height = self._grid.chunk_rows
        yield range(rows.start // height, (rows.stop - 1) // height + 1)

    def _decoded(
        self, runs: Iterator[range], keep: bool, place: np.ndarray | None, first: int
    ) -> Iterator[tuple[int, np.ndarray]]:
        grid, height = self._grid, self._grid.chunk_rows
        with contextlib.closing(self._frames.read(runs, keep)) as frames:
            for chunk, frame in frames:
                top = chunk * height
                placed = place is not None and first <= top <= first + len(place) - height
                if place is not None and placed:
                    room = place[top - first :][:height]
                else:
                    room = spare((height, *grid.shape[1:]), grid.dtype, grid.chunk_bytes)
                if not decompress(frame, room):
                    raise self._failing(chunk)
                if not placed:
                    yield top, room
