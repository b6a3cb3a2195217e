"""A tile: one rectangle of a matrix, written once by one writer under a name of its own."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import blocks
from ..blocks import Block
from ..csr import CsrArrays
from ..location import Location
from ..remote import IN_FLIGHT
from .chunks import ArrayReader, ArrayWriter, ZerosReader, group_metadata
from .layout import Layout
from .sinks import Uploads, shard_bytes_at


@dataclasses.dataclass(frozen=True, slots=True)
class Tile:
    """Where a tile lies in its matrix, and under which name in its folder."""

    name: str
    rows: range
    cols: range
    entries: int
    transposed: bool = False
    """Whether what is stored under `name` is this tile's transpose."""
    # Not in the repr, which is a part of the recipes that format version 1 left on record.
    shard_bytes: int = dataclasses.field(default=0, repr=False)
    """The size of its shards; 0 for a tile of format version 1, which has none."""

    def mirrored(self) -> Tile:
        flipped = not self.transposed
        return Tile(self.name, self.cols, self.rows, self.entries, flipped, self.shard_bytes)

    @property
    def stored_shape(self) -> tuple[int, int]:
        height, width = len(self.rows), len(self.cols)
        return (width, height) if self.transposed else (height, width)

    def to_json(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "rows": [self.rows.start, self.rows.stop],
            "cols": [self.cols.start, self.cols.stop],
            "entries": self.entries,
            "transposed": self.transposed,
            "shard_bytes": self.shard_bytes,
        }

    @classmethod
    def from_json(cls, d: dict[str, Any]) -> Tile:
        rows, cols = range(*d["rows"]), range(*d["cols"])
        return cls(d["name"], rows, cols, d["entries"], d["transposed"], d.get("shard_bytes", 0))


class TileWriter:
    """Streams row panels to one tile: a CSR group as AnnData lays it out, or a dense array."""

    tile: Tile

    def __init__(
        self,
        at: Location,
        guard: Callable[[], None],
        uploads: Uploads,
        top: int,
        cols: range,
        dtype: np.dtype,
        sparse: bool,
        in_parts: bool,
    ) -> None:
        self._name, self._top, self._cols = at.name, top, cols
        self._dtype, self._sparse, self._height = dtype, sparse, 0
        self._shard_bytes = shard_bytes_at(at, in_parts)
        shared = guard, self._shard_bytes, uploads
        # A dense tile fills one file at a time, not three, which leaves room for more uploads.
        uploads.width = IN_FLIGHT if sparse else IN_FLIGHT + 2
        if sparse:
            self._data = ArrayWriter(at / "data", (), dtype, *shared)
            self._indices = ArrayWriter(at / "indices", (), _stored_index(len(cols)), *shared)
            self._indptr = ArrayWriter(at / "indptr", (), np.int64, *shared)
        else:
            self._data = ArrayWriter(at, (len(cols),), dtype, *shared)

    def continues_at(self, row: int, cols: range) -> bool:
        return (row, cols) == (self._top + self._height, self._cols)

    def append(self, panel: Block) -> None:
        assert panel.shape[1] == len(self._cols) and sp.issparse(panel) == self._sparse
        panel = blocks.cast(panel, self._dtype)
        self._height += panel.shape[0]
        if self._sparse and (self._data.length or len(panel.data)):
            # Offsets wait for the first entry, so that a tile without any takes no file.
            waiting = self._height + 1 - panel.shape[0] - self._indptr.length
            for gap in blocks.steps(range(waiting), 2**15):
                self._indptr.append(np.zeros(len(gap), np.int64))
            self._indptr.append(panel.indptr[1:] + np.int64(self._data.length))
            self._indices.append(panel.indices)
        self._data.append(blocks.values(panel))

    def close(self) -> None:
        self._data.close()
        if self._sparse:
            self._indices.close()
            self._indptr.close()
        entries = self._data.length * (1 if self._sparse else len(self._cols))
        rows = range(self._top, self._top + self._height)
        self.tile = Tile(self._name, rows, self._cols, entries, False, self._shard_bytes)


def _stored_index(width: int) -> np.dtype:
    """Part of the format: the type of the column indices in a tile of this width."""
    return np.dtype(np.uint16) if width <= 2**16 else blocks.index_dtype(width)


def tile_metadata(tile: Tile, dtype: np.dtype, sparse: bool) -> dict[str, Any]:
    """The Zarr metadata of a tile's nodes, by their paths from its folder."""
    name, shape = tile.name, tile.stored_shape
    if not sparse:
        return {name: Layout.of(shape, dtype, tile.shard_bytes).metadata()}
    attributes = {"encoding-type": "csr_matrix", "encoding-version": "0.1.0", "shape": list(shape)}
    nodes = {name: group_metadata(attributes)}
    for array, length, kind in (
        ("data", tile.entries, dtype),
        ("indices", tile.entries, _stored_index(shape[1])),
        ("indptr", shape[0] + 1, np.int64),
    ):
        nodes[f"{name}/{array}"] = Layout.of((length,), kind, tile.shard_bytes).metadata()
    return nodes


def sparse_reader(folder: Location, tile: Tile, dtype: np.dtype) -> CsrArrays:
    """The arrays of a sparse tile, as they are stored."""
    at, (height, width), shards = folder / tile.name, tile.stored_shape, tile.shard_bytes
    offsets = ArrayReader if tile.entries else ZerosReader
    return CsrArrays(
        ArrayReader(at / "data", (tile.entries,), dtype, shards),
        ArrayReader(at / "indices", (tile.entries,), _stored_index(width), shards),
        offsets(at / "indptr", (height + 1,), np.int64, shards, keep=True),
        width=width,
        entries=tile.entries,
        dtype=dtype,
        name=str(at),
        trusted=True,
    )


def dense_reader(folder: Location, tile: Tile, dtype: np.dtype) -> ArrayReader:
    """The array of a dense tile, as it is stored."""
    return ArrayReader(folder / tile.name, tile.stored_shape, dtype, tile.shard_bytes)
