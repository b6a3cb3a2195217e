"""A tile: one rectangle of a matrix, written once by one writer under a name of its own."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..memory import blocks
from ..memory.blocks import Block
from ..memory.csr import CsrReader
from ..places.location import Location
from ..places.remote import IN_FLIGHT
from .arrays import NodeWriter, StoredArray
from .chunks import ArrayReader, ConstantReader, group_metadata
from .encoding import Packed, packed_from_json, packed_to_json
from .packing import BEGINNING_BYTES, UNPACKED, Beginning, Rules, compressed, holds, narrowed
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
    packed: Packed = dataclasses.field(default_factory=dict, repr=False, hash=False)

    def mirrored(self) -> Tile:
        flipped = not self.transposed
        return dataclasses.replace(self, rows=self.cols, cols=self.rows, transposed=flipped)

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
        } | packed_to_json(self.packed)

    @classmethod
    def from_json(cls, d: dict[str, Any]) -> Tile:
        rows, cols = range(*d["rows"]), range(*d["cols"])
        storage = d.get("shard_bytes", 0), packed_from_json(d)
        return cls(d["name"], rows, cols, d["entries"], d["transposed"], *storage)


class TileWriter:
    """Streams row panels to one tile: a CSR group as AnnData lays it out, or a dense array.

    The first panels decide how it is packed, within the `rules`. If those let it narrow the values,
    ask whether it `holds` a later panel.
    """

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
        rules: Rules,
    ) -> None:
        self._at, self._top, self._cols = at, top, cols
        self._dtype, self._sparse, self._rules = dtype, sparse, rules
        self._height = self._rows_written = 0
        self._node = NodeWriter(guard, shard_bytes_at(at, in_parts), uploads, {})
        # A dense tile fills one file at a time, not three, which leaves room for more uploads.
        uploads.width = IN_FLIGHT if sparse else IN_FLIGHT + 2
        self._beginning: list[Block] = []
        self._beginning_bytes, self._started = 0, False
        if rules == UNPACKED:
            self._start()

    def continues_at(self, row: int, cols: range) -> bool:
        return (row, cols) == (self._top + self._height, self._cols)

    def holds(self, panel: Block) -> bool:
        """Whether a panel's values fit the type that this tile stores."""
        encoding = self._node.packed.get("data")
        return not encoding or holds(encoding, blocks.cast(blocks.values(panel), self._dtype))

    def append(self, panel: Block) -> None:
        assert panel.shape[1] == len(self._cols) and sp.issparse(panel) == self._sparse
        panel = blocks.cast(panel, self._dtype)
        self._height += panel.shape[0]
        if self._started:
            self._write(panel)
            return
        self._beginning_bytes += blocks.block_bytes(panel)
        if self._beginning_bytes < BEGINNING_BYTES:
            # The caller may use its memory again.
            self._beginning.append(panel.copy())
        else:
            self._beginning.append(panel)
            self._start()

    def _choose_encodings(self) -> Packed:
        panels, size, rules = self._beginning, self._beginning_bytes, self._rules
        values = [blocks.values(panel) for panel in panels]
        if not any(part.size for part in values):
            return {}
        packed = narrowed(values, self._dtype, self._sparse) if size >= rules.narrow_from else {}
        if size < rules.compress_from:
            return packed
        arrays = {"data": Beginning(values, self._dtype)}
        if self._sparse:
            index = _stored_index(len(self._cols))
            arrays["indices"] = Beginning([panel.indices for panel in panels], index)
            arrays["indptr"] = Beginning([panel.indptr for panel in panels], np.dtype(np.int64))
        unpacked_bytes = sum(array.nbytes for array in arrays.values())
        if narrow := packed.get("data"):
            arrays["data"] = Beginning([] if narrow.all_ones else values, np.dtype(narrow.dtype))
        return packed | compressed(arrays, unpacked_bytes, rules)

    def _start(self) -> None:
        node, at, width = self._node, self._at, len(self._cols)
        node.packed, self._started = self._choose_encodings(), True
        if self._sparse:
            self._data = node.start("data", at / "data", (), self._dtype)
            self._indices = node.start("indices", at / "indices", (), _stored_index(width))
            self._indptr = node.start("indptr", at / "indptr", (), np.dtype(np.int64))
        else:
            self._data = node.start("data", at, (width,), self._dtype)
        for panel in self._beginning:
            self._write(panel)
        self._beginning = []

    def _write(self, panel: Block) -> None:
        if self._sparse and (self._data.length or len(panel.data)):
            # Offsets wait for the first entry, so that a tile without any takes no file.
            waiting = self._rows_written + 1 - self._indptr.length
            for gap in blocks.steps(range(waiting), 2**15):
                self._indptr.append(np.zeros(len(gap), np.int64))
            self._indptr.append(panel.indptr[1:] + np.int64(self._data.length))
            self._indices.append(panel.indices)
        self._data.append(blocks.values(panel))
        self._rows_written += panel.shape[0]

    def close(self) -> None:
        if not self._started:
            self._start()
        self._node.close()
        entries = self._data.length * (1 if self._sparse else len(self._cols))
        rows = range(self._top, self._top + self._height)
        storage = self._node.shard_bytes, self._node.packed
        self.tile = Tile(self._at.name, rows, self._cols, entries, False, *storage)


def _stored_index(width: int) -> np.dtype:
    """Part of the format: the type of the column indices in a tile of this width."""
    return np.dtype(np.uint16) if width <= 2**16 else blocks.index_dtype(width)


def _arrays(tile: Tile, dtype: np.dtype, sparse: bool) -> dict[str, StoredArray]:
    height, width = tile.stored_shape
    kinds: dict[str, tuple[tuple[int, ...], Any]] = {"data": ((height, width), dtype)}
    if sparse:
        kinds = {
            "data": ((tile.entries,), dtype),
            "indices": ((tile.entries,), _stored_index(width)),
            "indptr": ((height + 1,), np.int64),
        }
    return {
        name: StoredArray(*kind, tile.shard_bytes, tile.packed.get(name))
        for name, kind in kinds.items()
    }


def tile_metadata(tile: Tile, dtype: np.dtype, sparse: bool) -> dict[str, Any]:
    """The Zarr metadata of a tile's nodes, by their paths from its folder."""
    arrays, shape = _arrays(tile, dtype, sparse), tile.stored_shape
    if not sparse:
        return {tile.name: arrays["data"].metadata()}
    attributes = {"encoding-type": "csr_matrix", "encoding-version": "0.1.0", "shape": list(shape)}
    nodes = {f"{tile.name}/{name}": array.metadata() for name, array in arrays.items()}
    return {tile.name: group_metadata(attributes)} | nodes


def sparse_reader(folder: Location, tile: Tile, dtype: np.dtype) -> CsrReader:
    """The arrays of a sparse tile, as they are stored."""
    at, arrays = folder / tile.name, _arrays(tile, dtype, sparse=True)
    if tile.entries:
        offsets = arrays["indptr"].reader(at / "indptr", keep=True)
    else:
        offsets = ConstantReader(at / "indptr", arrays["indptr"].shape, np.int64, 0)
    return CsrReader(
        arrays["data"].reader(at / "data"),
        arrays["indices"].reader(at / "indices"),
        offsets,
        width=tile.stored_shape[1],
        entries=tile.entries,
        dtype=dtype,
        name=str(at),
        trusted=True,
    )


def dense_reader(folder: Location, tile: Tile, dtype: np.dtype) -> ArrayReader:
    """The array of a dense tile, as it is stored."""
    return _arrays(tile, dtype, sparse=False)["data"].reader(folder / tile.name)
