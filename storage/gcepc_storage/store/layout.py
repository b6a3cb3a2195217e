"""Where the rows of an array lie in its files. See docs/store.md.

A chunk is raw little-endian rows, followed by their CRC-32C. A file is one chunk, or a Zarr
shard: chunks in order, and then an index. All follows from the array's shape, its dtype and the
size of its shards, so our own reader needs neither the metadata nor the index.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import google_crc32c
import numpy as np

CHUNK_BYTES = 2**20
"""Part of the format: a chunk holds as many whole rows as fit in this, and at least one."""

INNER_CHUNK_BYTES = 2**16
"""The same for a sharded array."""

CHECKSUM_BYTES = 4

_CODECS = [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}]
_KEYS = {"name": "default", "configuration": {"separator": "."}}


def checksum(content: Any) -> bytes:
    return int(google_crc32c.value(content)).to_bytes(CHECKSUM_BYTES, "little")


@functools.cache
def _stored(dtype: Any) -> tuple[np.dtype, str]:
    """A dtype as it is stored, and its name, which NumPy is slow to work out."""
    stored = np.dtype(np.dtype(dtype).newbyteorder("<").str)
    return stored, stored.name


class Layout(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    chunk_rows: int
    chunk_bytes: int
    """Without the checksum."""
    file_chunks: int

    @staticmethod
    @functools.lru_cache(256)
    def of(shape: tuple[int, ...], dtype: Any, shard_bytes: int) -> Layout:
        """With no `shard_bytes`, each chunk is a file, as in format version 1."""
        dtype = _stored(dtype)[0]
        row = math.prod(shape[1:]) * dtype.itemsize
        fit = (INNER_CHUNK_BYTES if shard_bytes else CHUNK_BYTES) // max(1, row)
        rows = max(1, min(fit, shape[0]))
        chunks = max(1, min(shard_bytes // max(1, rows * row), -(-shape[0] // rows)))
        return Layout(shape, dtype, rows, rows * row, chunks)

    @property
    def chunks(self) -> int:
        return -(-self.shape[0] // self.chunk_rows)

    def key(self, chunk: int) -> str:
        """The name of the file that holds a chunk."""
        return f"c.{chunk // self.file_chunks}" + ".0" * (len(self.shape) - 1)

    def offset(self, chunk: int) -> int:
        return chunk % self.file_chunks * (self.chunk_bytes + CHECKSUM_BYTES)

    def ending(self, chunk: int) -> bytes | None:
        """What follows a chunk that is the last of its file; None after any other."""
        count = chunk % self.file_chunks + 1
        if count < self.file_chunks and chunk + 1 < self.chunks:
            return None
        if self.file_chunks == 1:
            return b""
        size = self.chunk_bytes + CHECKSUM_BYTES
        index = np.full((self.file_chunks, 2), 2**64 - 1, "<u8")
        index[:count, 0], index[:count, 1] = np.arange(0, count * size, size), size
        content = index.tobytes()
        return content + checksum(content)

    def metadata(self) -> dict[str, Any]:
        row = [max(1, side) for side in self.shape[1:]]
        codecs: list[Any] = _CODECS
        if self.file_chunks > 1:
            sharding = {
                "chunk_shape": [self.chunk_rows, *row],
                "codecs": _CODECS,
                "index_codecs": _CODECS,
                "index_location": "end",
            }
            codecs = [{"name": "sharding_indexed", "configuration": sharding}]
        grid = {"chunk_shape": [self.chunk_rows * self.file_chunks, *row]}
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": list(self.shape),
            "data_type": _stored(self.dtype)[1],
            "chunk_grid": {"name": "regular", "configuration": grid},
            "chunk_key_encoding": _KEYS,
            "fill_value": {"b": False, "c": [0, 0]}.get(self.dtype.kind, 0),
            "codecs": codecs,
        }
