"""The Zarr v3 arrays inside a tile: raw little-endian chunks, each followed by its CRC-32C.

They are read and written here, not through zarr-python, for two reasons. zarr-python reads a
missing chunk as zeros, which for us means a damaged store. And its copies and per-array set-up
would cost more than the arithmetic of a sparse product.
"""

from __future__ import annotations

import json
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any

import google_crc32c
import numpy as np

from .. import blocks
from ..errors import DamagedError, NotFoundError
from ..location import Location

CHUNK_BYTES = 2**20
"""Part of the format: a chunk holds as many whole rows as fit in this, and at least one."""

_CHUNKS_PER_REQUEST = 8


def group_metadata(attributes: dict[str, Any]) -> dict[str, Any]:
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes}


def _checksum(chunk: np.ndarray) -> bytes:
    return int(google_crc32c.value(_raw(chunk))).to_bytes(4, "little")


def _raw(chunk: np.ndarray) -> Any:
    return chunk.reshape(-1).view(np.uint8)


def _full_chunk(row_shape: tuple[int, ...], dtype: np.dtype) -> int:
    return max(1, CHUNK_BYTES // max(1, math.prod(row_shape) * dtype.itemsize))


def _key(index: int, ndim: int) -> str:
    return f"c.{index}" + ".0" * (ndim - 1)


_per_thread = threading.local()


def _spare(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Room for a chunk of which only a part is wanted, in memory that this thread has used."""
    size = math.prod(shape) * dtype.itemsize
    if size > CHUNK_BYTES:
        return np.empty(shape, dtype)
    if not hasattr(_per_thread, "buffer"):
        _per_thread.buffer = np.empty(CHUNK_BYTES, np.uint8)
    spare: np.ndarray = _per_thread.buffer[:size].view(dtype).reshape(shape)
    return spare


class ArrayWriter:
    """Appends rows to a new array. `guard` is called before each file is written."""

    def __init__(
        self, location: Location, row_shape: tuple[int, ...], dtype: Any, guard: Callable[[], None]
    ) -> None:
        self._location, self._row_shape, self._guard = location, row_shape, guard
        self._dtype = np.dtype(dtype).newbyteorder("<")
        self._chunk = _full_chunk(row_shape, self._dtype)
        self._buffer = np.empty((self._chunk, *row_shape), self._dtype)
        self.length = 0

    def append(self, rows: np.ndarray) -> None:
        while len(rows):
            index, held = divmod(self.length, self._chunk)
            piece, rows = rows[: self._chunk - held], rows[self._chunk - held :]
            self.length += len(piece)
            if (
                len(piece) == self._chunk
                and piece.flags.c_contiguous
                and piece.dtype == self._dtype
            ):
                self._write(index, piece)
                continue
            self._buffer[held : held + len(piece)] = piece
            if held + len(piece) == self._chunk:
                self._write(index, self._buffer)

    def _write(self, index: int, chunk: np.ndarray) -> None:
        self._guard()
        (self._location / _key(index, chunk.ndim)).write(_raw(chunk), _checksum(chunk))

    def close(self) -> None:
        index, held = divmod(self.length, self._chunk)
        chunk = max(1, min(self._chunk, self.length))
        if held:
            self._buffer[held:chunk] = 0
            self._write(index, self._buffer[:chunk])
        metadata = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": [self.length, *self._row_shape],
            "data_type": self._dtype.name,
            "chunk_grid": {
                "name": "regular",
                "configuration": {"chunk_shape": [chunk, *self._row_shape]},
            },
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": {"b": False, "c": [0, 0]}.get(self._dtype.kind, 0),
            "codecs": [
                {"name": "bytes", "configuration": {"endian": "little"}},
                {"name": "crc32c"},
            ],
        }
        del self._buffer
        self._guard()
        (self._location / "zarr.json").write(json.dumps(metadata).encode())


class ArrayReader:
    """Reads rows of an array that `ArrayWriter` wrote, refusing any chunk that is not whole."""

    def __init__(self, location: Location, shape: tuple[int, ...], dtype: Any) -> None:
        self._location, self._shape = location, shape
        self._dtype = np.dtype(dtype).newbyteorder("<")
        self._chunk = max(1, min(_full_chunk(shape[1:], self._dtype), shape[0]))

    def __getitem__(self, rows: slice) -> np.ndarray:
        span = range(*rows.indices(self._shape[0]))
        out = blocks.allocate((len(span), *self._shape[1:]), self._dtype)
        self.read_into(out, span)
        return out

    def read_into(self, out: np.ndarray, rows: range, cols: slice | None = None) -> None:
        """Fill `out` with `rows`, or with their part in `cols`."""
        if not rows:
            return
        chunk_shape = (self._chunk, *self._shape[1:])
        spare = _spare(chunk_shape, self._dtype)
        indices = range(rows.start // self._chunk, (rows.stop - 1) // self._chunk + 1)
        try:
            for index, fill in self._open(indices):
                stored = range(index * self._chunk, (index + 1) * self._chunk)
                wanted = blocks.overlap(rows, stored)
                target = out[blocks.as_slice(blocks.shift(wanted, -rows.start))]
                direct = target.shape == chunk_shape and target.flags.c_contiguous
                chunk = target if direct else spare
                if fill(_raw(chunk)) != _checksum(chunk):
                    raise self._damaged(f"chunk {index} is truncated or fails its checksum")
                if not direct:
                    part = spare[blocks.as_slice(blocks.shift(wanted, -stored.start))]
                    target[...] = part if cols is None else part[:, cols]
        except NotFoundError:
            raise self._damaged("a chunk is missing") from None

    def _open(self, indices: range) -> Iterator[tuple[int, Callable[[Any], bytes]]]:
        """For each chunk, a function that fills a buffer and returns the bytes that follow."""
        for batch in blocks.steps(indices, _CHUNKS_PER_REQUEST):
            keys = [_key(index, len(self._shape)) for index in batch]
            if self._location.local:
                yield from zip(batch, (_from_file(self._location / k) for k in keys), strict=True)
            else:
                yield from zip(batch, map(_from_bytes, self._location.read_many(keys)), strict=True)

    def _damaged(self, cause: str) -> DamagedError:
        return DamagedError(
            f"{self._location} is damaged: {cause}. Restore the store, or write it again."
        )


def _from_file(location: Location) -> Callable[[Any], bytes]:
    def fill(buffer: Any) -> bytes:
        with location.naming_errors("read"), open(location.url, "rb") as file:
            file.readinto(buffer)
            return file.read(5)

    return fill


def _from_bytes(content: bytes) -> Callable[[Any], bytes]:
    def fill(buffer: Any) -> bytes:
        if len(content) == len(buffer) + 4:
            buffer[:] = np.frombuffer(content, np.uint8, len(buffer))
        return content[len(buffer) :]

    return fill
