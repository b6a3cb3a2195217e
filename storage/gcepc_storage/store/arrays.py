"""The reader, the writer and the metadata of a store's array, however it is encoded."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ..places.location import Location
from .chunks import ArrayReader, ArrayWriter, ConstantReader, ConstantWriter
from .compressed_chunks import CompressingWriter, DecompressingReader
from .encoding import Encoding, Packed
from .grid import ChunkGrid
from .sinks import Uploads


@dataclasses.dataclass(frozen=True, slots=True)
class StoredArray:
    shape: tuple[int, ...]
    dtype: Any
    """The type that it is read in."""
    shard_bytes: int
    encoding: Encoding | None
    """None if it is not packed."""

    def reader(self, at: Location, keep: bool = False) -> ArrayReader:
        common, encoding = (at, self.shape, self.dtype, self.shard_bytes, keep), self.encoding
        if encoding is None:
            return ArrayReader(*common)
        if encoding.all_ones:
            return ConstantReader(at, self.shape, self.dtype, 1)
        if encoding.codec:
            return DecompressingReader(*common, encoding)
        return ArrayReader(*common, stored_dtype=encoding.dtype)

    def metadata(self) -> dict[str, Any]:
        if self.encoding is None:
            return ChunkGrid.of(self.shape, self.dtype, self.shard_bytes).metadata()
        dtype, codec = self.encoding.dtype, self.encoding.codec
        grid = ChunkGrid.of(self.shape, dtype, self.shard_bytes, compressed=bool(codec))
        return grid.metadata(codec, fill=int(self.encoding.all_ones))


@dataclasses.dataclass
class NodeWriter:
    """Writes the arrays of one tile or list of labels."""

    guard: Callable[[], None]
    shard_bytes: int
    uploads: Uploads
    packed: Packed
    """How they are to be encoded. After `close`, it has the sizes of their files too."""
    _writers: dict[str, ArrayWriter | ConstantWriter] = dataclasses.field(default_factory=dict)

    def start(
        self, name: str, at: Location, row_shape: tuple[int, ...], dtype: np.dtype
    ) -> ArrayWriter | ConstantWriter:
        encoding, shared = self.packed.get(name), (self.guard, self.shard_bytes, self.uploads)
        if encoding and encoding.all_ones:
            self._writers[name] = ConstantWriter()
        elif encoding and encoding.codec:
            self._writers[name] = CompressingWriter(at, row_shape, encoding, *shared)
        else:
            stored = encoding.dtype if encoding else dtype
            self._writers[name] = ArrayWriter(at, row_shape, stored, *shared)
        return self._writers[name]

    def close(self) -> None:
        for name, writer in self._writers.items():
            writer.close()
            if isinstance(writer, CompressingWriter):
                self.packed[name] = writer.encoding
