"""A matrix made of tiles. Where no tile lies, it is zero."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..matrices import indexing
from ..matrices.indexing import Lines
from ..matrices.matrix import DASK_CHUNK_BYTES, DENSE_TILE_WIDTH, SLAB_BYTES, Source
from ..matrices.profile import Profile
from ..matrices.windowed import Check, Windowed
from ..memory import allocation, blocks
from ..memory.blocks import Block, CsrArrays
from ..memory.entries import Entries, block_entries, block_of, joined
from ..places.location import Location
from .columns import dense_columns, sparse_columns
from .tile import Tile, dense_reader, sparse_reader

_THREADS = min(4, allocation.cpus())
# Fewer entries are joined by SciPy, so that a small job need not load compiled code.
_LEAST_ASSEMBLED = 2**21


class StoredMatrix(Windowed):
    """Tiles that do not overlap, in the folder `folder`."""

    format = "gcepc store"

    def __init__(
        self,
        folder: Location,
        shape: tuple[int, int],
        dtype: Any,
        sparse: bool,
        tiles: Iterable[Tile],
        profile: Profile | None = None,
    ) -> None:
        self.folder = self.location = folder
        self.shape, self.dtype, self.sparse = shape, np.dtype(dtype), sparse
        self.tiles = sorted(tiles, key=lambda tile: (tile.rows.start, tile.cols.start))
        self.known_profile = profile
        self.column_major = sparse and any(tile.transposed for tile in self.tiles)

    def sources(self) -> list[Source]:
        # Tiles are never rewritten, and one that is removed fails its reader.
        return [Source(self.location or self.folder, watched=False)]

    def fingerprint(self) -> str:
        # A name is never used twice, so the names stand for the content.
        return hashlib.sha256(repr((self.shape, self.tiles)).encode()).hexdigest()

    @property
    def entries(self) -> int:
        return sum(tile.entries for tile in self.tiles)

    def details(self) -> dict[str, Any]:
        return {"entries": self.entries, "tiles": len(self.tiles)}

    @functools.cached_property
    def grain(self) -> tuple[int, int]:
        return 1, max((len(tile.cols) for tile in self.tiles), default=self.shape[1])

    @functools.cached_property
    def _boxes(self) -> np.ndarray:
        corners = [(t.rows.start, t.rows.stop, t.cols.start, t.cols.stop) for t in self.tiles]
        return np.array(corners, np.int64).reshape(-1, 4).T

    def tiles_in(self, rows: range, cols: range) -> list[Tile]:
        if not (rows and cols):
            return []
        top, bottom, left, right = self._boxes
        hit = (top < rows.stop) & (bottom > rows.start) & (left < cols.stop) & (right > cols.start)
        return [self.tiles[i] for i in np.flatnonzero(hit)]

    def _with(self, tiles: Iterable[Tile]) -> StoredMatrix:
        part = StoredMatrix(self.folder, self.shape, self.dtype, self.sparse, tiles)
        part.location, part.owner = self.location, self.owner
        return part

    def _view_of(self, tile: Tile) -> Windowed:
        """A transposed tile, as the transpose of a matrix that holds it as it is stored."""
        shape = self.shape[1], self.shape[0]
        return StoredMatrix(
            self.folder, shape, self.dtype, self.sparse, [tile.mirrored()]
        ).transposed()

    def crop(self, rows: range, cols: range) -> StoredMatrix:
        return self._with(self.tiles_in(rows, cols))

    def occupied_rows(self, rows: range) -> range:
        if not self.sparse:
            return rows
        tiles = self.tiles_in(rows, self.whole[1])
        spanned = range(tiles[0].rows.start, max(t.rows.stop for t in tiles)) if tiles else range(0)
        return blocks.overlap(rows, spanned)

    def dask_grid(self) -> tuple[list[range], list[range]]:
        down, across = {0, self.shape[0]}, {0, self.shape[1]}
        size = blocks.entry_bytes(self.dtype, self.sparse)
        for tile in self.tiles:
            parts = -(-tile.entries * size // DASK_CHUNK_BYTES)
            # Powers of two, so that the cuts of tiles in one band coincide.
            cuts = blocks.split(tile.rows, 1 << max(0, parts - 1).bit_length())
            down |= {tile.rows.start, *(cut.stop for cut in cuts)}
            across |= {tile.cols.start, tile.cols.stop}
        return blocks.spans(sorted(down)), blocks.spans(sorted(across))

    def row_counts(self, rows: range, cols: range) -> np.ndarray:
        if not self.sparse:
            return super().row_counts(rows, cols)
        counts = blocks.allocate(len(rows), np.int64)
        for tile in self.tiles_in(rows, cols):
            down, across = blocks.overlap(rows, tile.rows), blocks.overlap(cols, tile.cols)
            if tile.transposed:
                found = self._view_of(tile).row_counts(down, across)
            else:
                reader = sparse_reader(self.folder, tile, self.dtype)
                found = reader.row_counts(blocks.shift(down, -tile.rows.start), across)
            counts[blocks.as_slice(blocks.shift(down, -rows.start))] += found
        return counts

    def row_bytes(self, rows: range, cols: range) -> np.ndarray:
        # Tiles side by side are all read, each with its own offsets, before they are joined.
        across = len({tile.cols.start for tile in self.tiles_in(rows, cols)}) * self.sparse
        sizes = super().row_bytes(rows, cols)
        sizes += 8 * max(0, across - 1)
        return sizes

    def _views(self, rows: range, cols: range) -> Iterator[tuple[Windowed, range, range]]:
        """Each tile of a window as a matrix of its own, with its part of the window."""
        for tile in self.tiles_in(rows, cols):
            view = self._view_of(tile) if tile.transposed else self._with([tile])
            yield view, blocks.overlap(rows, tile.rows), blocks.overlap(cols, tile.cols)

    def pieces(
        self, rows: range, cols: range, limit: int = SLAB_BYTES
    ) -> Iterator[tuple[int, int, Block]]:
        for view, down, across in self._views(rows, cols):
            if isinstance(view, StoredMatrix):
                yield from Windowed.pieces(view, down, across, limit)
            else:
                yield from view.pieces(down, across, limit)

    def stored_pieces(
        self, rows: range, cols: range, limit: int = SLAB_BYTES
    ) -> Iterator[tuple[int, int, Block]]:
        for view, down, across in self._views(rows, cols):
            read = view.pieces if isinstance(view, StoredMatrix) else view.stored_pieces
            yield from read(down, across, limit)

    def measure_window(
        self, rows: range, cols: range, limit: int = SLAB_BYTES, check: Check = lambda: None
    ) -> Profile:
        profile = super().measure_window(rows, cols, limit, check)
        # Rows that cross several tiles were seen in pieces, each with a fraction of the count.
        profile.rows.squares *= max(1, len(cols) / max(1, self.grain[1]))
        return profile

    def read(self, rows: range, cols: range) -> Block:
        tiles = self.tiles_in(rows, cols)
        if self.sparse:
            return self._read_sparse(tiles, rows, cols)
        return self._read_dense(
            tiles, rows, cols, blocks.allocate((len(rows), len(cols)), self.dtype)
        )

    def read_reusing(self, rows: range, cols: range, room: np.ndarray) -> Block:
        tiles = self.tiles_in(rows, cols)
        areas = (
            len(blocks.overlap(rows, t.rows)) * len(blocks.overlap(cols, t.cols)) for t in tiles
        )
        if sum(areas) < room.size:
            room[...] = 0
        return self._read_dense(tiles, rows, cols, room)

    def read_entries(
        self, rows: range, cols: range, indices: np.ndarray, data: np.ndarray
    ) -> np.ndarray:
        tile = self.tiles[0] if len(self.tiles) == 1 else None
        if (
            not tile
            or tile.transposed
            or (blocks.overlap(rows, tile.rows), cols) != (rows, tile.cols)
        ):
            return super().read_entries(rows, cols, indices, data)
        own = blocks.shift(rows, -tile.rows.start)
        return sparse_reader(self.folder, tile, self.dtype).read_into(own, indices, data)

    def compact_slabs(self, rows: range, cols: range, limit: int) -> Iterator[CsrArrays]:
        tiles = self.tiles_in(rows, cols)
        bands = [blocks.overlap(rows, tile.rows) for tile in tiles]
        if sum(map(len, bands)) != len(rows) or any(t.transposed or t.cols != cols for t in tiles):
            yield from super().compact_slabs(rows, cols, limit)
            return
        for tile, band in zip(tiles, bands, strict=True):
            own = blocks.shift(band, -tile.rows.start)
            yield from sparse_reader(self.folder, tile, self.dtype).compact_slabs(own, limit)

    def _count_entries(self) -> int:
        return self.entries

    def _near_diagonal(self) -> Iterator[Entries]:
        for tile in self.tiles:
            crossed = blocks.overlap(tile.rows, tile.cols)
            for span in blocks.steps(
                crossed, max(1, len(crossed)) if self.sparse else DENSE_TILE_WIDTH
            ):
                yield from self._with([tile])._entries_of(span, span)

    def take(self, rows: Lines, cols: Lines) -> Block:
        def part(tile: Tile) -> tuple[slice, slice, Block]:
            (down, to_rows), (across, to_cols) = map(
                indexing.within, (rows, cols), (tile.rows, tile.cols)
            )
            if not (len(down) and len(across)):
                return (
                    to_rows,
                    to_cols,
                    blocks.zeros((len(down), len(across)), self.dtype, self.sparse),
                )
            if tile.transposed:
                return to_rows, to_cols, self._take_stored(tile.mirrored(), across, down).T
            return to_rows, to_cols, self._take_stored(tile, down, across)

        shape = len(rows), len(cols)
        with ThreadPoolExecutor(_THREADS, "gcepc-read") as pool:
            parts = pool.map(part, self.tiles_in(indexing.span_of(rows), indexing.span_of(cols)))
            if self.sparse:
                found = (block_entries(down.start, across.start, x) for down, across, x in parts)
                return block_of(joined(found, self.dtype), shape, True, repr(self))
            out = blocks.allocate(shape, self.dtype)
            for down, across, block in parts:
                out[down, across] = block
            return out

    def _take_stored(self, tile: Tile, rows: Lines, cols: Lines) -> Block:
        """From a tile as it is stored, by places within it."""
        height, width = len(tile.rows), len(tile.cols)
        if len(rows) * len(cols) < len(indexing.span_of(rows)) * width // 16 and isinstance(
            rows, range
        ):
            # A few columns of many rows, as the rows of a mirrored tile are.
            read = sparse_columns if self.sparse else dense_columns
            return read(self.folder, tile, self.dtype, rows, np.asarray(cols))
        moved = dataclasses.replace(tile, rows=range(height), cols=range(width))
        alone = StoredMatrix(self.folder, (height, width), self.dtype, self.sparse, [moved])
        return Windowed.take(alone, rows, cols)

    def load(self) -> Block:
        if not self.sparse or self.entries < _LEAST_ASSEMBLED:
            return self.read(*self.whole)
        from .assembling import assemble

        return assemble(self.folder, self.tiles, self.shape, self.dtype, _THREADS)

    def _read_dense(self, tiles: list[Tile], rows: range, cols: range, out: np.ndarray) -> Block:
        for tile in tiles:
            down, across = blocks.overlap(rows, tile.rows), blocks.overlap(cols, tile.cols)
            target = out[
                blocks.as_slice(blocks.shift(down, -rows.start)),
                blocks.as_slice(blocks.shift(across, -cols.start)),
            ]
            down, across = _within(tile, down, across)
            dense_reader(self.folder, tile, self.dtype).read_into(
                target.T if tile.transposed else target, down, blocks.as_slice(across)
            )
        return out

    def _read_sparse(self, tiles: list[Tile], rows: range, cols: range) -> Block:
        if not tiles:
            return blocks.zeros((len(rows), len(cols)), self.dtype, sparse=True)
        ends = {end for tile in tiles for end in (tile.rows.start, tile.rows.stop)}
        edges = sorted({rows.start, rows.stop, *(end for end in ends if end in rows)})
        return blocks.stack_rows([self._read_band(band, cols) for band in blocks.spans(edges)])

    def _read_band(self, rows: range, cols: range) -> Block:
        """Rows that no tile begins or ends among."""
        parts, reached = [], cols.start
        for tile in sorted(self.tiles_in(rows, cols), key=lambda tile: tile.cols.start):
            across = blocks.overlap(cols, tile.cols)
            if across.start > reached:
                parts.append(blocks.zeros((len(rows), across.start - reached), self.dtype, True))
            block = sparse_reader(self.folder, tile, self.dtype).read(*_within(tile, rows, across))
            parts.append(blocks.transpose(block) if tile.transposed else block)
            reached = across.stop
        if reached < cols.stop:
            parts.append(blocks.zeros((len(rows), cols.stop - reached), self.dtype, True))
        return parts[0] if len(parts) == 1 else sp.hstack(parts, format="csr")


def _within(tile: Tile, rows: range, cols: range) -> tuple[range, range]:
    """A window of the matrix as a window of what is stored for `tile`."""
    rows, cols = blocks.shift(rows, -tile.rows.start), blocks.shift(cols, -tile.cols.start)
    return (cols, rows) if tile.transposed else (rows, cols)
