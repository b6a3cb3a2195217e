"""The tasks that copy an operand so that later ones read each part of it once."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from gcepc_storage import blocks
from gcepc_storage.blocks import Block
from gcepc_storage.stacked import Stacked
from gcepc_storage.store.copying import split_window
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.store.tile import Tile
from gcepc_storage.windowed import Windowed

from ..kernels import buckets
from ..kernels.accumulators import row_view
from ..kernels.rules import PANEL_BYTES
from . import tasks
from .context import check_wanted
from .output import Target
from .shares import Share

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


def bucket_of(spills: Sequence[Spill], number: int, which: int = 0) -> Stacked | None:
    """One bucket of one of the spills' matrices; None if it is empty."""
    parts = [
        (spill.matrices[which], range(top, top + rows), entries)
        for spill in spills
        if (entries := int(spill.counts[number, 1 + which]))
        for top, rows in [(int(spill.counts[:number, 0].sum()), int(spill.counts[number, 0]))]
    ]
    return Stacked(parts) if parts else None


def retile(
    matrix: Windowed,
    rows: range,
    cols: range,
    panels: Sequence[range],
    folder: TileFolder,
    slab: int,
) -> list[Tile]:
    return split_window(matrix, rows, cols, panels, folder, slab, check_wanted)


def join(
    a: Share, b: Share, edges: np.ndarray, folder: TileFolder, slab: int, limit: int
) -> list[Spill]:
    """Deal a band's entries of A to their panels, each with the rows of B that it needs."""
    spills: list[Spill] = []
    for left, right in tasks.operands([(a, b)], slab):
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
    bucket: Stacked, band: range, edges: np.ndarray, folder: TileFolder, limit: int
) -> list[Tile]:
    """The second half: write a band's entries as row-major tiles of the panels between `edges`."""
    offsets = 4 * len(edges)
    whole = bucket.entries * SORTING_BYTES + len(band) * offsets <= limit
    steps = [range(len(band))]
    if not whole:
        # Skew that the profile could not show: the bucket is read again for each part.
        weights = np.full(len(band), offsets)
        for part in bucket.read_parts():
            weights += SORTING_BYTES * np.bincount(buckets.rows_of(part.indices), None, len(band))
        steps = list(blocks.cut_by_weight(weights, limit))
    tiles = []
    for rows in steps:
        check_wanted()
        dealt = [part if whole else _within(part, rows) for part in bucket.read_parts()]
        panels = zip(blocks.spans(edges), buckets.sorted_panels(dealt, rows, edges), strict=True)
        top = band.start + rows.start
        tiles += [folder.write(top, cols, [x], x.dtype, True) for cols, x in panels if x.nnz]
    return tiles


def _within(dealt: Block, rows: range) -> Block:
    found = buckets.rows_of(dealt.indices)
    kept = (found >= rows.start) & (found < rows.stop)
    offsets = np.array([0, np.count_nonzero(kept)])
    return blocks.csr(dealt.data[kept], dealt.indices[kept], offsets, dealt.shape[1])


def banded_product(
    how: tasks.Arithmetic, target: Target, a: Windowed, b: Windowed, scratch: TileFolder
) -> StoredMatrix:
    """Write a tile for a sparse A that is stored by columns, and a dense B too large to hold.

    The tile's entries of A are dealt to the slabs of B first. Then both are read once, in order,
    and nearly all the memory is left to the accumulator.
    """
    # Every tile reads all of B, so its slabs are small enough to stay in the cache.
    height = how.slab // 4 // max(1, max(len(target.cols), b.grain[1]) * how.working.itemsize)
    slabs = list(blocks.steps(a.whole[0], min(max(1, height), buckets.TALLEST_BAND)))
    edges = np.array([0, *(slab.stop for slab in slabs)])
    piece = min(how.whole // 3, 8 * how.slab)
    spills = deal_by_bands(a, a.whole[0], target.rows, edges, scratch, piece)
    try:
        total = blocks.allocate(target.shape, how.working)
        room = blocks.allocate((max(map(len, slabs), default=0), len(target.cols)), b.dtype)
        sizes = np.sum([np.zeros(len(slabs)), *(x.counts[:, 1] for x in spills)], axis=0)
        for group in blocks.cut_by_weight(sizes * SORTING_BYTES, how.slab):
            stored = (spill.matrices[0] for spill in spills)
            dealt = [blocks.cast(x.read(group, x.whole[1]), how.working) for x in stored]
            for number in filter(sizes.__getitem__, group):
                check_wanted()
                rows = b.read_reusing(slabs[number], target.cols, room[: len(slabs[number])])
                rows = np.ascontiguousarray(rows, how.working)
                for part in dealt:
                    buckets.add_dealt(part, number - group.start, target.rows.start, rows, total)
    finally:
        for spill in spills:
            spill.discard(scratch)
    step = max(1, PANEL_BYTES // max(1, total[:1].nbytes))
    return target.write(total[top : top + step] for top in range(0, len(total), step))
