"""Decoding the usual kinds of Zarr chunks straight into the result.

zarr-python passes each chunk through an event loop, two threads and three buffers, which costs
several times what decoding Blosc does. It still reads whatever is not known here.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import google_crc32c
import numcodecs
import numpy as np

from .chunked import Window, cells, in_cell, within
from .tree import join
from .zarr_files import Files

_CODECS = {"blosc": numcodecs.Blosc, "zstd": numcodecs.Zstd, "gzip": numcodecs.GZip}
_NOT_IN_SHARD = 2**64 - 1


def key_pattern(array: Any) -> str:
    """The key of a chunk, with %d for each of its coordinates."""
    return str(array.metadata.encode_chunk_key((7,) * array.ndim)).replace("7", "%d")


@dataclasses.dataclass(frozen=True)
class ChunkDecoder:
    """For chunks of plain numbers with at most one compressor, alone or in shards."""

    dtype: np.dtype
    order: Any
    compressor: str | None
    fill: Any
    chunks: tuple[int, ...]
    shards: tuple[int, ...] | None
    keys: str

    @classmethod
    def of(cls, array: Any) -> ChunkDecoder | None:
        """The decoder for a zarr-python array, if it is of a kind that is known here."""
        dtype, metadata = np.dtype(array.dtype), array.metadata
        if dtype.kind not in "biufc":
            return None
        if metadata.zarr_format == 2:
            order, names = metadata.order, [codec.codec_id for codec in array.compressors]
            if array.filters:
                return None
        else:
            codecs = [codec.to_dict() for codec in metadata.codecs]
            if array.shards and len(codecs) == 1 and _has_usual_index(codecs[0]["configuration"]):
                codecs = codecs[0]["configuration"]["codecs"]
            if codecs[0]["name"] != "bytes":
                return None
            big = codecs[0].get("configuration", {}).get("endian") == "big"
            dtype = dtype.newbyteorder(">" if big else "<")
            order, names = "C", [codec["name"] for codec in codecs[1:]]
        if len(names) > 1 or not set(names) <= set(_CODECS):
            return None
        fill = 0 if array.fill_value is None else array.fill_value
        compressor = names[0] if names else None
        return cls(dtype, order, compressor, fill, array.chunks, array.shards, key_pattern(array))

    def read(self, files: Files, path: str, window: tuple[slice, ...], out: np.ndarray) -> None:
        wanted = [range(part.start, part.stop) for part in window]
        for index, in_file in cells(wanted, self.shards or self.chunks):
            key = join(path, self.keys % index)
            places = self._shard_index(files, key) if self.shards else None
            for cell, part in cells(in_file, self.chunks):
                target = out[tuple(map(within, part, wanted))]
                if not self.shards:
                    content = files.get(key)
                else:
                    content = None if places is None else _from_shard(files, key, places, cell)
                if content is None:
                    target[...] = self.fill
                else:
                    self._decode(content, part, target)

    def _shard_index(self, files: Files, key: str) -> np.ndarray | None:
        """The offset and length of each chunk in a shard; None if the shard is absent."""
        assert self.shards
        counts = [shard // chunk for shard, chunk in zip(self.shards, self.chunks, strict=True)]
        if (content := files.get(key, -(16 * math.prod(counts) + 4))) is None:
            return None
        if google_crc32c.value(content[:-4]) != int.from_bytes(content[-4:], "little"):
            raise ValueError(f"the index of the shard {key} fails its checksum")
        return np.frombuffer(content[:-4], "<u8").reshape(*counts, 2)

    def _decode(self, content: Any, part: Window, out: np.ndarray) -> None:
        if self.compressor:
            codec = _CODECS[self.compressor]()
            whole = out.shape == self.chunks and out.dtype == self.dtype
            # The codecs would leave the rest of `out` as it is after a chunk that is too short.
            fits = _stated_size(self.compressor, content) == out.nbytes
            if whole and fits and out.flags.c_contiguous and (self.order == "C" or out.ndim == 1):
                codec.decode(content, out)
                return
            content = codec.decode(content)
        chunk = np.frombuffer(content, self.dtype).reshape(self.chunks, order=self.order)
        out[...] = chunk[in_cell(part, self.chunks)]


def _has_usual_index(sharding: Any) -> bool:
    codecs = sharding["index_codecs"]
    return (
        [codec["name"] for codec in codecs] == ["bytes", "crc32c"]
        and codecs[0].get("configuration", {}).get("endian") == "little"
        and sharding["index_location"] == "end"
    )


def _from_shard(files: Files, key: str, places: np.ndarray, cell: tuple[int, ...]) -> bytes | None:
    start, length = map(int, places[tuple(np.mod(cell, places.shape[:-1]))])
    if start == length == _NOT_IN_SHARD:
        return None
    if (content := files.get(key, start, start + length)) is None or len(content) != length:
        raise ValueError(f"the shard {key} ends early")
    return content


def _stated_size(compressor: str, content: bytes) -> int | None:
    """The decoded size that a sound header gives, where there is one."""
    if compressor == "blosc":
        # Blosc follows its header blindly, past the end of a chunk that is cut short.
        if len(content) < 16 or int.from_bytes(content[12:16], "little") > len(content):
            raise ValueError("a chunk ends early")
        return int.from_bytes(content[4:8], "little")
    if compressor != "zstd" or len(content) < 5:
        return None
    # The frame header of RFC 8878, section 3.1.1.1.
    flags = content[4]
    single = flags >> 5 & 1
    start, length = 6 - single + (0, 1, 2, 4)[flags & 3], (single, 2, 4, 8)[flags >> 6]
    return int.from_bytes(content[start : start + length], "little") + 256 * (length == 2)
