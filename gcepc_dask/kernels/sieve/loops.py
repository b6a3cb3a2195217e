"""The compiled loop of a sieve: from patch to patch, and the exact entries of what passes."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from gcepc_storage.compiled.intrinsics import add_in_any_order, trailing_zeros
from gcepc_storage.compiled.jit import compiled, inlined, u64

from ..heaps import MAGNITUDE, SMALLEST
from ..pairs import allows
from ..selection import Kept, Rule, consider
from .codes import SLACK, UNDERFLOW, Vectors
from .patch import CUT, HEIGHT, WIDTH, sift

f64: Any = np.float64
i64: Any = np.int64

PATCH_ENTRIES = 2 * HEIGHT * WIDTH
"""The most that one patch adds to a list."""
_LOWEST_CUT = -1e30


class Side(NamedTuple):
    """The vectors of A or of B, and what each of them has kept as a row of the answer."""

    vectors: Vectors
    order: np.ndarray
    """The vector at each place of the next two."""
    codes: np.ndarray
    terms: np.ndarray
    rule: Rule
    floors: np.ndarray
    kept: Kept
    """With heaps, a row has `rule.k` places, and its offset counts those that are taken.

    Otherwise entries are listed as they come, and the first offset counts them all.
    """
    listed_rows: np.ndarray


class Sweep(NamedTuple):
    """One call of the loop."""

    rows: tuple[int, int]
    cols: tuple[int, int]
    stops: np.ndarray
    first_stage: int
    unit: float
    has_heaps: bool
    both_ways: bool
    """Whether the columns keep entries too."""
    upper: bool
    """Whether both sides are one, so that each pair is taken once."""


@inlined
def _cut(floor: float, unit: float, order: int) -> float:
    """A floor as a stage's test takes it."""
    cut = floor / unit * (abs(floor) / unit / 2 if order == SMALLEST else 1 / unit)
    cut = min(max(cut, _LOWEST_CUT), -_LOWEST_CUT)
    return cut - abs(cut) * SLACK - UNDERFLOW


@compiled
def set_cuts(side: Any, unit: float) -> None:
    for place in range(len(side.floors)):
        side.terms[CUT, place] = _cut(side.floors[side.order[place]], unit, side.rule.order)


@inlined
def _entry(a: Any, b: Any, i: Any, j: Any, order: int) -> float:
    x, y, total = a.values[i], b.values[j], 0.0
    if order == SMALLEST:
        for at in range(len(x)):
            difference = f64(x[at]) - f64(y[at])
            total = add_in_any_order(total, difference * difference)
        return math.sqrt(total)
    down, across = a.geometry, b.geometry
    x_shift, y_shift = down.shift[i], across.shift[j]
    for at in range(len(x)):
        total = add_in_any_order(total, (x[at] - x_shift) * (y[at] - y_shift))
    total = total * (down.scale[i] * across.scale[j]) - down.offset[i] * across.offset[j]
    return float(max(-down.limit, min(down.limit, total * (down.gain[i] * across.gain[j]))))


@inlined
def _keep(side: Any, sweep: Any, place: Any, column: Any, value: float) -> None:
    row = side.order[place]
    rule, kept, floor = side.rule, side.kept, side.floors[row]
    start, size = (row * rule.k, kept.offsets[row]) if sweep.has_heaps else (kept.offsets[0], 0)
    size, raised = consider(rule, kept, start, size, floor, row, column, value)
    if not sweep.has_heaps:
        side.listed_rows[start], kept.offsets[0] = row, start + size
        return
    kept.offsets[row] = size
    if raised > floor:
        side.floors[row], side.terms[CUT, place] = raised, _cut(raised, sweep.unit, rule.order)


@compiled
def _settle(a: Any, b: Any, sweep: Any, row: int, column: int, passed: Any) -> None:
    """Compute the pairs of a patch that have passed, and offer them to their rows."""
    for byte in range(len(passed)):
        bits, down = u64(passed[byte]), row + byte // 2
        while bits:
            across = column + byte % 2 * 8 + i64(trailing_zeros(bits))
            bits &= bits - u64(1)
            if sweep.upper and across < down:
                continue
            i, j = a.order[down], b.order[across]
            back = sweep.both_ways and not (sweep.upper and i == j) and allows(b.rule.pairs, j, i)
            if back or allows(a.rule.pairs, i, j):
                value = _entry(a.vectors, b.vectors, i, j, a.rule.order)
                _keep(a, sweep, down, j, value)
                if back:
                    _keep(b, sweep, across, i, value)


@compiled
def sweep_patches(instructions: Any, a: Any, b: Any, sweep: Any, passed: Any, drops: Any) -> bool:
    """Whether there was room for all that is kept. `drops` counts the patches by last stage."""
    (top, bottom), (left, right), stops = sweep.rows, sweep.cols, sweep.stops
    by_magnitude, first = a.rule.order == MAGNITUDE, sweep.first_stage
    for row in range(top, bottom, HEIGHT):
        for column in range(max(left, row - row % WIDTH) if sweep.upper else left, right, WIDTH):
            stage = sift(
                instructions,
                a.codes,
                a.terms,
                b.codes,
                b.terms,
                row,
                column,
                stops,
                first,
                by_magnitude,
                passed,
            )
            drops[stage] += 1
            if stage == len(stops):
                if not sweep.has_heaps and a.kept.offsets[0] + PATCH_ENTRIES > len(a.listed_rows):
                    return False
                _settle(a, b, sweep, row, column, passed)
    return True
