"""The task that writes a tile: view → method → metric → collector → target.

It reads from stores, writes under a fresh name, and returns a small receipt. No task needs data
from another worker, so a frozen worker can hold up nothing but its own task.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block, row_view
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.store.tile import Tile

from ..collectors.collector import Collector
from ..collectors.everything import Everything
from ..collectors.threshold import Threshold
from ..kernels.pairs import Pairs
from ..kernels.rules import STRIP_BYTES
from ..targets.scratch import Scratch
from ..targets.target import Target
from .checkpoints import NO_CHECKPOINT, Checkpoint, Saving, checkpoints
from .context import while_wanted
from .finish import Finish
from .shares import Held, Share
from .slabs import Arithmetic, slabs
from .sums import Cut, Part, Pruning, Sums

Earlier = Share | Held | None
"""What some rows have kept of earlier columns, across the tile's width, if any came earlier."""


@dataclasses.dataclass(frozen=True)
class TileTask:
    """By default it writes the sums themselves, all at once."""

    target: Target
    arithmetic: Arithmetic
    scratch: TileFolder
    finish: Finish = dataclasses.field(default_factory=Finish)
    collector: Collector = dataclasses.field(default_factory=Everything)
    panels: Sequence[range] = ()
    """Columns of the tile that are summed one after the other, which a selection allows."""
    saving: Saving | None = None
    """For a task that saves checkpoints. It may write its tile as several, one below the other."""

    def write(self, sums: Sums) -> StoredMatrix:
        work = _Work(self, sums)
        try:
            return work.write()
        finally:
            for name in work.spilled:
                self.scratch.discard(name)


def write_tile(task: TileTask, sums: Callable[..., Sums], *shares: Share | Held) -> StoredMatrix:
    """`shares` are those that Dask nodes of their own have built."""
    return task.write(sums(*shares))


class _Work:
    """One attempt at a tile. Rows and columns count from the tile's corner."""

    def __init__(self, task: TileTask, sums: Sums) -> None:
        self._task, self._sums = task, sums
        self.spilled: list[str] = []

    def write(self) -> StoredMatrix:
        task, (height, width) = self._task, self._task.target.shape
        panels, rows = task.panels or [range(width)], range(height)
        points = checkpoints(task.saving, len(panels))
        first, earlier = self._resumed(points[:-1])
        for cols, checkpoint in zip(panels[first:-1], points[first:-1], strict=True):
            if folder := checkpoint.folder_for(earlier.most_bytes() if earlier else 0):
                kept = self._written(self._kept_in(folder, rows), cols, earlier, checkpoint)
                earlier = Share.window(kept)
            else:
                earlier = self._hold(rows, self._part(rows, cols, earlier, checkpoint))
        return self._written(task.target, panels[-1], earlier, points[-1])

    def _resumed(self, points: Sequence[Checkpoint]) -> tuple[int, Earlier]:
        """How many panels another attempt has been through, and what the rows kept of them."""
        rows, saving = range(self._task.target.shape[0]), self._task.saving
        for count in range(len(points), 0, -1):
            if saving and _height(tiles := points[count - 1].written()) == len(rows):
                return count, Share.window(self._kept_in(saving.folder, rows).stored(tiles))
        return 0, None

    def _written(
        self, target: Target, cols: range, earlier: Earlier, checkpoint: Checkpoint
    ) -> StoredMatrix:
        """Write what the rows keep of a panel and of the earlier ones, in a tile for each mark."""
        tiles, height = checkpoint.written(), target.shape[0]
        top = _height(tiles)
        checkpoint.skip_to(top / height)
        rows = range(top, height)
        strips = self._part(rows, cols, earlier.rows(rows) if earlier else None, checkpoint)

        def until_due(row: int) -> Iterator[Block]:
            for strip in strips:
                yield strip
                row += strip.shape[0]
                if row < height and checkpoint.is_due(row / height):
                    return

        while top < height:
            tiles.append(target.write_from(top, until_due(top)))
            checkpoint.note(tiles)
            top = _height(tiles)
        return target.stored(tiles)

    def _part(
        self, rows: range, cols: range, earlier: Earlier, checkpoint: Checkpoint = NO_CHECKPOINT
    ) -> Iterator[Block]:
        """The strips of what `rows` keep of these columns and of the earlier ones."""
        pairs = functools.partial(self._pairs, rows, cols)
        pruning = functools.partial(self._pruning, rows, cols, earlier)
        sums = self._sums.of(Part(rows, cols, pairs, pruning, checkpoint))
        if sums is Cut.COLUMNS:
            left, right = blocks.split(cols, 2)
            earlier = self._hold(rows, self._part(rows, left, earlier))
            yield from self._part(rows, right, earlier)
        elif sums is Cut.ROWS:
            for half in blocks.split(rows, 2):
                own = None if earlier is None else earlier.rows(blocks.shift(half, -rows.start))
                yield from self._part(half, cols, own)
        else:
            window = self._in_answer(rows, cols)
            entries = self._task.finish.apply(while_wanted(sums), *window)
            kept = (self._widened(x, cols) for x in self._task.collector.collect(entries, *window))
            yield from kept if earlier is None else self._merged(kept, earlier)

    def _in_answer(self, rows: range, cols: range) -> tuple[range, range]:
        target = self._task.target
        return blocks.shift(rows, target.rows.start), blocks.shift(cols, target.cols.start)

    def _pairs(self, rows: range, cols: range) -> Pairs:
        assert isinstance(self._task.collector, Threshold)
        return self._task.collector.rule(*self._in_answer(rows, cols)).pairs

    def _pruning(self, rows: range, cols: range, earlier: Earlier) -> Pruning:
        task, window = self._task, self._in_answer(rows, cols)
        assert isinstance(task.collector, Threshold)
        rule = task.collector.rule(*window)
        floors = np.full(len(rows), rule.lowest)
        if earlier is not None:
            for slab in slabs(range(len(rows)), [earlier], task.arithmetic.slab_bytes):
                floors[blocks.as_slice(slab)] = task.collector.floors(earlier.read(slab))
        return task.finish.pruning(rule, floors, *window)

    def _widened(self, strip: Block, cols: range) -> Block:
        """A selection from some columns, as a strip of the whole tile."""
        width = self._task.target.shape[1]
        if len(cols) == width:
            return strip
        indices = blocks.converted(strip.indices, blocks.index_dtype(width)) + cols.start
        return blocks.csr(strip.data, indices, strip.indptr, width)

    def _merged(self, strips: Iterable[Block], earlier: Share | Held) -> Iterator[Block]:
        top = 0
        for strip in strips:
            for slab in slabs(range(top, top + strip.shape[0]), [earlier], STRIP_BYTES):
                later = row_view(strip, blocks.shift(slab, -top))
                yield self._task.collector.merge(earlier.read(slab), later)
            top += strip.shape[0]

    def _hold(self, rows: range, strips: Iterator[Block]) -> Share | Held:
        """In memory; or in the scratch space, if what is kept is too large for that."""
        task, held, size = self._task, [], 0
        for strip in strips:
            held.append(strip)
            if (size := size + blocks.block_bytes(strip)) > task.arithmetic.held_bytes // 2:
                stored = self._kept_in(task.scratch, rows).write(itertools.chain(held, strips))
                self.spilled.append(stored.tiles[0].name)
                return Share.window(stored)
        return Held(blocks.stack_rows(held))

    def _kept_in(self, folder: TileFolder, rows: range) -> Target:
        shape = len(rows), self._task.target.shape[1]
        return Scratch.of_shape(folder, shape, self._task.arithmetic.working, sparse=True)


def _height(tiles: Sequence[Tile]) -> int:
    return sum(len(tile.rows) for tile in tiles)
