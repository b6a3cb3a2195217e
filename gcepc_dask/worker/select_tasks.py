"""The tasks that keep only some entries, and write nothing else."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from gcepc_storage import blocks
from gcepc_storage.blocks import Block
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix

from ..kernels.accumulators import SparseSum, empty_panels, row_view
from ..kernels.rules import PANEL_BYTES
from ..kernels.search import search
from . import tasks
from .context import check_wanted
from .output import Finish, Target
from .shares import Held, Share
from .tasks import Arithmetic

Panel = tuple[range, bool]
"""Columns of B, counted from the tile's first, and whether a dense accumulator suits them."""
Kept = Share | Held
"""What was kept so far of some rows, across the tile's width."""


@dataclasses.dataclass
class Selecting:
    """Computes a tile over the whole inner dimension, one panel of B after the other.

    No partial sum can be spilled. So a part whose operands turn out not to fit is cut in two,
    until they do, or until it is small enough for a dense accumulator.
    """

    how: Arithmetic
    finish: Finish
    searching: bool
    dense_cells: int
    """The most that a dense accumulator may have."""
    scratch: TileFolder
    a: Share | Held
    b: Share
    """Of the tile's whole width."""
    gram: bool
    _spilled: list[str] = dataclasses.field(default_factory=list)

    def write(self, target: Target, panels: Sequence[Panel]) -> StoredMatrix:
        if isinstance(self.a, Share) and self.a.matrix.column_major:
            self.a = tasks.encode(self.a, self.how.hold, self.how.slab)
        # The columns near a row's own are often its best, and a high floor early saves work.
        middle = (target.rows.start + target.rows.stop) // 2 - target.cols.start
        ordered = sorted(panels, key=lambda panel: middle not in panel[0])
        try:
            return target.write(self._across(range(len(target.rows)), ordered, None))
        finally:
            for name in self._spilled:
                self.scratch.discard(name)

    def _across(self, rows: range, panels: Sequence[Panel], kept: Kept | None) -> Iterator[Block]:
        for panel in panels[:-1]:
            kept = self._keep(rows, self._part(rows, *panel, kept))
        yield from self._part(rows, *panels[-1], kept)

    def _part(self, rows: range, cols: range, dense: bool, kept: Kept | None) -> Iterator[Block]:
        """The row panels of what is kept of these columns and of the earlier ones."""
        pairs, total = self._pairs(rows, cols), None
        if dense or (total := self._held(pairs)) is None:
            if not dense and len(rows) * len(cols) > self.dense_cells:
                del pairs
                yield from self._halves(rows, cols, kept)
                return
            found = self.finish.apply(tasks.dense_sum(self.how, pairs).panels(), (rows, cols))
        elif self.searching:
            found = self._search(total, rows, cols, kept)
        else:
            found = self.finish.apply(total.panels(reuse=True), (rows, cols))
        del pairs
        yield from found if kept is None else self._merged(found, rows, kept)

    def _pairs(self, rows: range, cols: range) -> list[tasks.Pair]:
        b: Share | Held = self.b.columns(cols)
        if isinstance(b, Share) and b.matrix.column_major:
            b = tasks.encode(b, self.how.hold, self.how.slab)
        a = self.a.columns(rows)
        same = isinstance(a, Share) and isinstance(b, Share) and a.pieces == b.pieces
        return [(a, a if same and self.gram else b)]

    def _held(self, pairs: Sequence[tasks.Pair]) -> SparseSum | None:
        total = SparseSum((pairs[0][0].shape[1], pairs[0][1].shape[1]), self.how.working)
        for a, b in tasks.sparse_operands(self.how, pairs):
            if self.how.overflows(total, a.shape[0]):
                return None
            total.add(a, b)
        return total

    def _halves(self, rows: range, cols: range, kept: Kept | None) -> Iterator[Block]:
        sizes = [self.a.columns(rows).most_bytes(), self.b.columns(cols).most_bytes()]
        if len(rows) == 1 or (len(cols) > 1 and (sizes[1], len(cols)) > (sizes[0], len(rows))):
            yield from self._across(rows, [(half, False) for half in blocks.split(cols, 2)], kept)
            return
        for half in blocks.split(rows, 2):
            yield from self._part(
                half, cols, False, kept and kept.rows(blocks.shift(half, -rows.start))
            )

    def _search(
        self, total: SparseSum, rows: range, cols: range, kept: Kept | None
    ) -> Iterator[Block]:
        selection, metric = self.finish.selection, self.finish.query.metric
        if (held := total.operands()) is None:
            yield from empty_panels((len(rows), selection.width), selection.dtype)
            return
        floors = selection.floors(len(rows))
        for slab in tasks.slabs(range(len(rows)), [kept], self.how.slab) if kept else ():
            floors[blocks.as_slice(slab)] = selection.floors(len(slab), kept and kept.read(slab))
        sides = self.finish.columns(rows, cols) if metric == "jaccard" else None
        counts = sides and (sides[0].offset, sides[1].offset)
        for panel in search(*held, selection, (rows.start, cols.start), floors, counts):
            check_wanted()
            if metric == "cosine":
                np.clip(panel.data, -1, 1, out=panel.data)
            yield panel

    def _merged(self, panels: Iterable[Block], rows: range, kept: Kept) -> Iterator[Block]:
        top = 0
        for panel in panels:
            for slab in tasks.slabs(range(top, top + panel.shape[0]), [kept], PANEL_BYTES):
                later = row_view(panel, blocks.shift(slab, -top))
                yield self.finish.selection.merge(kept.read(slab), later, rows.start + slab.start)
            top += panel.shape[0]

    def _keep(self, rows: range, panels: Iterator[Block]) -> Kept:
        """In memory; or in the scratch space, if the answer is too large for that."""
        held, size = [], 0
        for panel in panels:
            held.append(panel)
            if (size := size + blocks.block_bytes(panel)) > self.how.hold // 2:
                width, dtype = self.finish.selection.width, self.finish.dtype
                spill = Target(self.scratch, range(len(rows)), range(width), dtype, sparse=True)
                stored = spill.write(itertools.chain(held, panels))
                self._spilled.append(stored.tiles[0].name)
                return Share.window(stored)
        return Held(blocks.stack_rows(held))


def merge_candidates(
    candidates: StoredMatrix, finish: Finish, target: Target, slab: int
) -> StoredMatrix:
    """Write each row's best, from the best of each of its tiles."""
    slabs = candidates.slabs(target.rows, target.cols, slab)
    parts = (candidates.read(rows, target.cols) for rows in slabs)
    return target.write(finish.apply(parts))
