"""Sieving one window of the answer."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block

from ..heaps import SMALLEST
from ..selection import Kept, Rule
from ..state import State
from . import patch
from .codes import Coded, Frame
from .loops import PATCH_ENTRIES, Side, Sweep, set_cuts, sweep_patches

LISTED_ENTRIES = 2**20
"""The most that a threshold keeps before they are handed on."""

# The codes of the columns that are swept together stay in the second cache.
_SWEPT_BYTES, _MOST_SWEPT = 2**17, 512
_STRIP_ENTRIES = 2**18
# The first test comes at a stage that drops a part of the patches between these.
_FEW_DROPPED, _MANY_DROPPED = 0.3, 0.6
_PATCHES_PER_TRIAL = 2**13

Window = tuple[range, range]
Steps = Callable[[list[Window], State, list[int]], Iterator[Window]]


class Wanted(NamedTuple):
    """What the vectors of one side keep."""

    rule: Rule
    floors: np.ndarray


class Sieve:
    """The rows `a` against the columns `b`, which may be the same object.

    `steps` takes a sweep's windows, its state and their work, and gives those that are left to do.
    """

    def __init__(self, a: Coded, b: Coded, frame: Frame, steps: Steps) -> None:
        self._a, self._b, self._frame, self._steps = a, b, frame, steps
        self._packed, self._unit = b.packed(), max(a.longest, b.longest) or 1.0
        self._first_stage = len(frame.stops) - 1

    def best(self, wanted: Wanted) -> Iterator[Block]:
        """Strips of each row's `rule.k` best entries."""
        a = self._with_heaps(self._a, wanted)
        self._sweep(a, self._columns(a), range(self._a.count), True, self._a is self._b)
        return _strips_of_heaps(a, self._b.count)

    def best_both_ways(self, down: Wanted, across: Wanted) -> list[Iterator[Block]]:
        """The same, and from the same products each column's best, as rows of the mirror image."""
        a = self._with_heaps(self._a, down)
        b = self._with_heaps(self._b, across)._replace(codes=self._packed)
        self._sweep(a, b, range(self._a.count), True, True)
        return [_strips_of_heaps(a, self._b.count), _strips_of_heaps(b, self._a.count)]

    def reaching(self, wanted: Wanted) -> Iterator[Block]:
        """Strips of all entries that reach the floors. A strip that is too full is cut in two.

        The frame must have no cells, since a strip is of rows in their own order.
        """
        height, width = self._a.count, self._b.count
        room = min(height * width, max(LISTED_ENTRIES, patch.HEIGHT * width)) + PATCH_ENTRIES
        kept, rows = Kept.allocate(0, room, np.float64), blocks.allocate(room, np.int64)
        a = self._side(self._a, wanted, kept, rows)
        b, top, step = self._columns(a), 0, height
        while top < height:
            strip, kept.offsets[0] = range(top, min(top + step, height)), 0
            if not self._sweep(a, b, strip, False, self._a is self._b and len(strip) == height):
                step = patch.HEIGHT * max(1, len(strip) // (2 * patch.HEIGHT))
                continue
            listed = slice(kept.offsets[0])
            places = rows[listed] - top, kept.columns[listed]
            found = sp.csr_array((kept.values[listed], places), shape=(len(strip), width))
            yield blocks.csr(found.data, found.indices, found.indptr, width)
            top = strip.stop

    def _side(self, coded: Coded, wanted: Wanted, kept: Kept, listed_rows: np.ndarray) -> Side:
        rule, floors = wanted.rule, np.array(wanted.floors, float)
        terms = coded.terms(self._unit, rule.order == SMALLEST)
        side = Side(coded.vectors, coded.order, coded.codes, terms, rule, floors, kept, listed_rows)
        set_cuts(side, self._unit)
        return side

    def _with_heaps(self, coded: Coded, wanted: Wanted) -> Side:
        kept = Kept.allocate(coded.count, coded.count * wanted.rule.k, np.float64)
        return self._side(coded, wanted, kept, np.empty(0, np.int64))

    def _columns(self, a: Side) -> Side:
        """Columns that are the rows themselves, or else keep nothing."""
        if self._a is self._b:
            return a._replace(codes=self._packed)
        terms = self._b.terms(self._unit, a.rule.order == SMALLEST)
        return a._replace(
            vectors=self._b.vectors, order=self._b.order, codes=self._packed, terms=terms
        )

    def _windows(self, rows: range, upper: bool) -> Iterator[tuple[range, range]]:
        """Places among the codes, by blocks of columns: all their own cells, and then the rest."""
        width = patch.WIDTH * max(1, _SWEPT_BYTES // self._packed[0].nbytes)
        width, later = min(width, _MOST_SWEPT), []
        for cols in blocks.steps(range(self._b.count), width):
            own = range(rows.start, cols.stop) if upper else rows
            cells = self._b.cells[cols[0]], self._b.cells[cols[-1]] + 1
            edges = np.searchsorted(self._a.cells, cells) + np.array([0, patch.HEIGHT - 1])
            near = blocks.overlap(own, range(*(edges - edges % patch.HEIGHT)))
            yield near, cols
            later += [(range(own.start, near.start), cols), (range(near.stop, own.stop), cols)]
        yield from later

    def _sweep(self, a: Side, b: Side, rows: range, has_heaps: bool, both_ways: bool) -> bool:
        stops, upper = self._frame.stops, both_ways and self._a is self._b
        passed = np.zeros(patch.HEIGHT * patch.WIDTH // 8, np.uint8)
        drops = np.zeros(len(stops) + 1, np.int64)
        windows = list(filter(all, self._windows(rows, upper)))
        state = _state(a, b, both_ways and not upper, has_heaps)
        for window in self._steps(windows, state, [len(x) * len(y) for x, y in windows]):
            down, across = ((span.start, span.stop) for span in window)
            sweep = Sweep(
                down, across, stops, self._first_stage, self._unit, has_heaps, both_ways, upper
            )
            if not sweep_patches(patch.best_instructions(), a, b, sweep, passed, drops):
                return False
            if drops.sum() >= _PATCHES_PER_TRIAL:
                dropped = drops[self._first_stage] / drops.sum()
                later = int(dropped < _FEW_DROPPED) - int(dropped > _MANY_DROPPED)
                self._first_stage = min(max(self._first_stage + later, 0), len(stops) - 1)
                drops = np.zeros_like(drops)
        return True


def _state(a: Side, b: Side, b_keeps: bool, has_heaps: bool) -> State:
    identity = a.order, b.order
    if has_heaps:
        sides = [a, b] if b_keeps else [a]
        heaps = [x for side in sides for x in (*side.kept, side.floors, side.terms[patch.CUT])]
        return State(lambda: heaps, lambda: heaps, identity)
    count, lists = a.kept.offsets, (a.listed_rows, a.kept.columns, a.kept.values)
    return State(
        lambda: [count, *lists], lambda: [count, *(x[: count[0]] for x in lists)], identity
    )


def _strips_of_heaps(side: Side, width: int) -> Iterator[Block]:
    k, kept = side.rule.k, side.kept
    for rows in blocks.steps(range(len(side.floors)), max(1, _STRIP_ENTRIES // k)):
        sizes, places = kept.offsets[blocks.as_slice(rows)], slice(k * rows.start, k * rows.stop)
        taken = (np.arange(k) < sizes[:, None]).ravel()
        offsets = np.concatenate([[0], np.cumsum(sizes)])
        yield blocks.csr(kept.values[places][taken], kept.columns[places][taken], offsets, width)
