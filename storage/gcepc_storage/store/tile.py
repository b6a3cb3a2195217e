"""A tile: one rectangle of a matrix, written once by one writer under a name of its own."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import blocks
from ..blocks import Block
from ..csr import CsrArrays
from ..location import Location
from .chunks import ArrayReader, ArrayWriter, group_metadata


@dataclasses.dataclass(frozen=True, slots=True)
class Tile:
    """Where a tile lies in its matrix, and under which name in its folder."""

    name: str
    rows: range
    cols: range
    entries: int
    transposed: bool = False
    """Whether what is stored under `name` is this tile's transpose."""

    def mirrored(self) -> Tile:
        return Tile(self.name, self.cols, self.rows, self.entries, not self.transposed)

    def to_json(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "rows": [self.rows.start, self.rows.stop],
            "cols": [self.cols.start, self.cols.stop],
            "entries": self.entries,
            "transposed": self.transposed,
        }

    @classmethod
    def from_json(cls, d: dict[str, Any]) -> Tile:
        return cls(d["name"], range(*d["rows"]), range(*d["cols"]), d["entries"], d["transposed"])


class TileWriter:
    """Streams row panels to one tile: a CSR group as AnnData lays it out, or a dense array."""

    tile: Tile

    def __init__(
        self,
        at: Location,
        guard: Callable[[], None],
        top: int,
        cols: range,
        dtype: np.dtype,
        sparse: bool,
    ) -> None:
        self._at, self._guard = at, guard
        self._name, self._top, self._cols = at.name, top, cols
        self._dtype, self._sparse, self._height = dtype, sparse, 0
        if sparse:
            index = _stored_index(len(cols))
            self._data = ArrayWriter(self._at / "data", (), dtype, self._guard)
            self._indices = ArrayWriter(self._at / "indices", (), index, self._guard)
            self._indptr = ArrayWriter(self._at / "indptr", (), np.int64, self._guard)
            self._indptr.append(np.zeros(1, np.int64))
        else:
            self._data = ArrayWriter(self._at, (len(cols),), dtype, self._guard)

    def continues_at(self, row: int, cols: range) -> bool:
        return (row, cols) == (self._top + self._height, self._cols)

    def append(self, panel: Block) -> None:
        assert panel.shape[1] == len(self._cols) and sp.issparse(panel) == self._sparse
        panel = blocks.cast(panel, self._dtype)
        self._height += panel.shape[0]
        if self._sparse:
            self._indptr.append(panel.indptr[1:] + np.int64(self._data.length))
            self._indices.append(panel.indices)
        self._data.append(blocks.values(panel))

    def close(self) -> None:
        shape = [self._height, len(self._cols)]
        self._data.close()
        if self._sparse:
            self._indices.close()
            self._indptr.close()
            attributes = {"encoding-type": "csr_matrix", "encoding-version": "0.1.0"}
            metadata = group_metadata({**attributes, "shape": shape})
            self._guard()
            (self._at / "zarr.json").write(json.dumps(metadata).encode())
        entries = self._data.length * (1 if self._sparse else shape[1])
        rows = range(self._top, self._top + self._height)
        self.tile = Tile(self._name, rows, self._cols, entries)


def _stored_index(width: int) -> np.dtype:
    """Part of the format: the type of the column indices in a tile of this width."""
    return np.dtype(np.uint16) if width <= 2**16 else blocks.index_dtype(width)


def sparse_reader(folder: Location, tile: Tile, dtype: np.dtype) -> CsrArrays:
    """The arrays of a sparse tile, as they are stored."""
    stored = tile.mirrored() if tile.transposed else tile
    at, width = folder / tile.name, len(stored.cols)
    return CsrArrays(
        ArrayReader(at / "data", (tile.entries,), dtype),
        ArrayReader(at / "indices", (tile.entries,), _stored_index(width)),
        ArrayReader(at / "indptr", (len(stored.rows) + 1,), np.int64),
        width=width,
        entries=tile.entries,
        dtype=dtype,
        name=str(at),
        trusted=True,
    )


def dense_reader(folder: Location, tile: Tile, dtype: np.dtype) -> ArrayReader:
    """The array of a dense tile, as it is stored."""
    stored = tile.mirrored() if tile.transposed else tile
    return ArrayReader(folder / tile.name, (len(stored.rows), len(stored.cols)), dtype)
