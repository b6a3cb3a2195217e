"""The tasks that copy an operand so that later ones read each part of it once."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from gcepc_storage.matrices.profile import Profile
from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block, row_view
from gcepc_storage.store.copying import cut_to_tile_width, split_window, write_pieces
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.store.tile import Tile
from gcepc_storage.views.stacked import Layer

from ..kernels import buckets
from .bucket import Bucket
from .context import check_wanted, while_wanted
from .shares import Share
from .slabs import operands

SORTING_BYTES = 32
"""A dealt entry, and its sorted copy."""

_MOST_STAGES, _BUCKETS_PER_STAGE = 4, 8


@dataclasses.dataclass(frozen=True)
class Spill:
    """Blocks in the scratch space, whose rows go bucket by bucket."""

    matrices: list[StoredMatrix]
    counts: np.ndarray
    """For each bucket: its rows, and then its entries in each of the matrices."""

    @classmethod
    def write(cls, folder: TileFolder, parts: Sequence[Block], counts: np.ndarray) -> Spill:
        tiles = (folder.write(0, range(x.shape[1]), [x], x.dtype, sparse=True) for x in parts)
        stored = zip(parts, tiles, strict=True)
        matrices = [StoredMatrix(folder.location, x.shape, x.dtype, True, [t]) for x, t in stored]
        return cls(matrices, counts)

    def discard(self, folder: TileFolder) -> None:
        for matrix in self.matrices:
            folder.discard(matrix.tiles[0].name)


def bucket_of(spills: Sequence[Spill], number: int, which: int = 0) -> Bucket | None:
    """One bucket of one of the spills' matrices; None if it is empty."""
    layers, counts = [], []
    for spill in spills:
        if entries := int(spill.counts[number, 1 + which]):
            top, height = int(spill.counts[:number, 0].sum()), int(spill.counts[number, 0])
            layers.append(Layer(spill.matrices[which], range(top, top + height)))
            counts.append(entries)
    return Bucket(layers, counts) if layers else None


def retile(
    matrix: Windowed,
    rows: range,
    cols: range,
    panels: Sequence[range],
    folder: TileFolder,
    slab: int,
) -> list[Tile]:
    return split_window(matrix, rows, cols, panels, folder, slab, check_wanted)


def copy_window(
    number: int, matrix: Windowed, rows: range, cols: range, folder: TileFolder, slab: int
) -> tuple[int, list[Tile], Profile]:
    """`number` comes back with the tiles, to say which matrix they are of."""
    pieces = while_wanted(matrix.pieces(rows, cols, slab))
    profile = Profile.empty(matrix.shape)
    narrow = pieces if matrix.sparse else cut_to_tile_width(pieces)
    return number, write_pieces(narrow, folder, matrix, profile), profile


def join(
    a: Share, b: Share, edges: np.ndarray, folder: TileFolder, slab: int, limit: int
) -> list[Spill]:
    """Deal a band's entries of A to their panels, each with the rows of B that it needs."""
    spills: list[Spill] = []
    for left, right in operands([(a, b)], slab):
        for *parts, counts in buckets.joined(left, right, edges, limit):
            check_wanted()
            spills += _in_stages(folder, parts, counts)
            del parts
    return spills


def _in_stages(folder: TileFolder, parts: Sequence[Block], counts: np.ndarray) -> Iterator[Spill]:
    """A spill for each run of buckets, so that the first can go while later ones are still read."""
    tops = [0, *counts[:, 0].cumsum().tolist()]
    stages = max(1, min(_MOST_STAGES, len(counts) // _BUCKETS_PER_STAGE))
    for numbers in blocks.split(range(len(counts)), stages):
        if rows := range(tops[numbers.start], tops[numbers.stop]):
            own = np.zeros_like(counts)
            own[blocks.as_slice(numbers)] = counts[blocks.as_slice(numbers)]
            yield Spill.write(folder, [row_view(part, rows) for part in parts], own)


def deal_by_bands(
    matrix: Windowed, rows: range, cols: range, edges: np.ndarray, folder: TileFolder, slab: int
) -> list[Spill]:
    """The first half of transposing: deal a window's entries to the bands between `edges`."""
    spills = []
    for row, col, block in matrix.stored_pieces(rows, cols, slab):
        check_wanted()
        if block.nnz:
            dealt = buckets.by_bands(block, row, col, edges)
            counts = np.column_stack([np.ones(len(edges) - 1, np.int64), np.diff(dealt.indptr)])
            spills.append(Spill.write(folder, [dealt], counts))
    return spills


def sort_band(
    bucket: Bucket, band: range, edges: np.ndarray, folder: TileFolder, limit: int
) -> list[Tile]:
    """The second half: write a band's entries as row-major tiles of the panels between `edges`."""
    offsets = 4 * len(edges)
    fits = bucket.entries * SORTING_BYTES + len(band) * offsets <= limit
    steps = [range(len(band))]
    if not fits:
        # Skew that the profile could not show: the bucket is read again for each part.
        weights = np.full(len(band), offsets)
        for part in bucket.read_layers():
            weights += SORTING_BYTES * np.bincount(buckets.rows_of(part.indices), None, len(band))
        steps = list(blocks.cut_by_weight(weights, limit))
    tiles = []
    for rows in steps:
        check_wanted()
        dealt = [part if fits else _within(part, rows) for part in bucket.read_layers()]
        panels = zip(blocks.spans(edges), buckets.sorted_panels(dealt, rows, edges), strict=True)
        top = band.start + rows.start
        tiles += [folder.write(top, cols, [x], x.dtype, True) for cols, x in panels if x.nnz]
    return tiles


def _within(dealt: Block, rows: range) -> Block:
    found = buckets.rows_of(dealt.indices)
    kept = (found >= rows.start) & (found < rows.stop)
    offsets = np.array([0, np.count_nonzero(kept)])
    return blocks.csr(dealt.data[kept], dealt.indices[kept], offsets, dealt.shape[1])
