"""Where the rows of an array lie in its files. See docs/store.md.

A chunk is little-endian rows, perhaps compressed, followed by a CRC-32C. A file is one chunk, or
a Zarr shard: chunks in order, and then an index. Without compression, all follows from the array's
shape, its dtype and the size of its shards, so our own reader does not need the index.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import google_crc32c
import numpy as np

from .encoding import Blosc

CHUNK_BYTES = 2**20
"""Part of the format: a chunk holds as many whole rows as fit in this, and at least one."""

INNER_CHUNK_BYTES = 2**16
"""The same for a sharded array."""

COMPRESSED_CHUNK_BYTES = 2**18
"""The same for a compressed array, before compression."""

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


class ChunkGrid(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    chunk_rows: int
    chunk_bytes: int
    """Without the checksum, and before any compression."""
    file_chunks: int

    @staticmethod
    @functools.lru_cache(256)
    def of(
        shape: tuple[int, ...], dtype: Any, shard_bytes: int, compressed: bool = False
    ) -> ChunkGrid:
        """With no `shard_bytes`, each chunk is a file, as in format version 1."""
        dtype = _stored(dtype)[0]
        row = math.prod(shape[1:]) * dtype.itemsize
        inner = COMPRESSED_CHUNK_BYTES if compressed else INNER_CHUNK_BYTES
        fit = (inner if shard_bytes else CHUNK_BYTES) // max(1, row)
        rows = max(1, min(fit, shape[0]))
        chunks = max(1, min(shard_bytes // max(1, rows * row), -(-shape[0] // rows)))
        return ChunkGrid(shape, dtype, rows, rows * row, chunks)

    @property
    def chunks(self) -> int:
        return -(-self.shape[0] // self.chunk_rows)

    def key(self, chunk: int) -> str:
        """The name of the file that holds a chunk."""
        return f"c.{chunk // self.file_chunks}" + ".0" * (len(self.shape) - 1)

    def chunks_in(self, file: int) -> range:
        return range(file * self.file_chunks, min(self.chunks, (file + 1) * self.file_chunks))

    def ends_file(self, chunk: int) -> bool:
        return (chunk + 1) % self.file_chunks == 0 or chunk + 1 >= self.chunks

    def offset(self, chunk: int) -> int:
        """Where a chunk that is not compressed lies in its file."""
        return chunk % self.file_chunks * (self.chunk_bytes + CHECKSUM_BYTES)

    def ending(self, chunk: int) -> bytes | None:
        """What follows such a chunk if it is the last of its file; None after any other."""
        if not self.ends_file(chunk):
            return None
        return self.shard_index(
            [self.chunk_bytes + CHECKSUM_BYTES] * (chunk % self.file_chunks + 1)
        )

    @property
    def index_bytes(self) -> int:
        return 0 if self.file_chunks == 1 else 16 * self.file_chunks + CHECKSUM_BYTES

    def shard_index(self, sizes: Sequence[int] | np.ndarray) -> bytes:
        """What ends a file whose chunks have these sizes, with their checksums."""
        if self.file_chunks == 1:
            return b""
        index = np.full((self.file_chunks, 2), 2**64 - 1, "<u8")
        offsets, lengths = index[: len(sizes)].T
        lengths[:] = sizes
        offsets[:] = np.cumsum(lengths) - lengths
        content = index.tobytes()
        return content + checksum(content)

    def edges(self, file: int, index: bytes, file_bytes: int) -> list[int] | None:
        """Where a file's chunks begin and the last ends, by its index; None if that is damaged."""
        if self.file_chunks == 1:
            return [0, file_bytes]
        sizes = np.frombuffer(index, "<u8", 2 * len(self.chunks_in(file)))[1::2]
        edges = [0, *np.cumsum(sizes).tolist()]
        is_whole = index == self.shard_index(sizes) and edges[-1] + len(index) == file_bytes
        return edges if is_whole else None

    def metadata(self, codec: Blosc | None = None, fill: int = 0) -> dict[str, Any]:
        """`fill` is what Zarr reads where there is no file."""
        row = [max(1, side) for side in self.shape[1:]]
        codecs: list[Any] = _CODECS
        if codec:
            codecs = [_CODECS[0], codec.metadata(self.dtype.itemsize), _CODECS[1]]
        if self.file_chunks > 1:
            sharding = {
                "chunk_shape": [self.chunk_rows, *row],
                "codecs": codecs,
                "index_codecs": _CODECS,
                "index_location": "end",
            }
            codecs = [{"name": "sharding_indexed", "configuration": sharding}]
        regular = {"chunk_shape": [self.chunk_rows * self.file_chunks, *row]}
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": list(self.shape),
            "data_type": _stored(self.dtype)[1],
            "chunk_grid": {"name": "regular", "configuration": regular},
            "chunk_key_encoding": _KEYS,
            "fill_value": {"b": bool(fill), "c": [fill, 0]}.get(self.dtype.kind, fill),
            "codecs": codecs,
        }
