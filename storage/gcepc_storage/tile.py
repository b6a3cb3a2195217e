"""A tile: one rectangle of a matrix, written once by one writer under a name of its own."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import uuid
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from . import blocks
from .blocks import Block
from .chunks import ArrayReader, ArrayWriter, group_metadata
from .compressed import CsrArrays
from .errors import StoreError
from .location import Location


@dataclasses.dataclass(frozen=True, slots=True)
class Tile:
    """Where a tile lies in its matrix, and under which name on its shelf."""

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


@dataclasses.dataclass(frozen=True)
class Shelf:
    """A folder that one run writes tiles to, for as long as the file `lease` exists.

    Every write takes a fresh name, so two attempts at a tile never mix. A run ends by removing
    its lease and then the tiles that it does not want. A writer that outlives the lease, such
    as a worker that wakes late, removes its own tile and touches nothing else.
    """

    location: Location
    prefix: str = ""
    lease: Location | None = None
    root: Location | None = None
    """The highest folder that a late writer may have made again, and removes if it is empty."""

    def check(self) -> None:
        if self.lease and not self.lease.exists():
            raise StoreError(
                f"The job that writes to {self.root or self.location} has ended, was removed, "
                "or was replaced by another job. Give each running job an output of its own."
            )

    def guard(self) -> None:
        """The check before each file. On a remote store it would cost as much as the write."""
        if self.location.local:
            self.check()

    def discard(self, name: str) -> None:
        (self.location / name).remove()
        if self.root and self.lease and not self.lease.exists():
            folder = self.location
            while self.root.contains(folder):
                folder.remove_if_empty()
                folder = folder.parent

    def write(
        self, top: int, cols: range, panels: Iterable[Block], dtype: Any, sparse: bool
    ) -> Tile:
        """Write a tile from its row panels, downwards from the row `top`."""
        with self.writer(top, cols, dtype, sparse) as writer:
            for panel in panels:
                writer.append(panel)
        return writer.tile

    @contextlib.contextmanager
    def writer(self, top: int, cols: range, dtype: Any, sparse: bool) -> Iterator[TileWriter]:
        """Write a tile by appending panels. If that fails, nothing of it stays."""
        name = f"{self.prefix}{top}-{cols.start}-{uuid.uuid4().hex[:12]}"
        try:
            writer = TileWriter(self, name, top, cols, np.dtype(dtype), sparse)
            yield writer
            writer.close()
            self.check()
        except BaseException:
            with contextlib.suppress(StoreError):
                self.discard(name)
            raise


class TileWriter:
    """Streams row panels to one tile: a CSR group as AnnData lays it out, or a dense array."""

    tile: Tile

    def __init__(
        self, shelf: Shelf, name: str, top: int, cols: range, dtype: np.dtype, sparse: bool
    ) -> None:
        self._at, self._guard = shelf.location / name, shelf.guard
        self._name, self._top, self._cols = name, top, cols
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
