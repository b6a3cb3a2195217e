"""Freivalds' check of a stored product: compare C·x with Aᵀ(B·x) for random x.

Integers are compared exactly, modulo 2⁶⁴, with odd x, so that one wrong entry always shows.
Floating-point columns are divided by their norms, so that every entry weighs the same, and x is
±1. Honest errors of up to rtol in each of n entries of a row then sum to about rtol·√n.

Scaling needs the norms first, and so a second pass. Real products are therefore tried unscaled,
while the norms are measured, and held to the tolerance of B's shortest column. Most are so much
more accurate than rtol that they pass even so.
"""

from __future__ import annotations

import functools
import math
import secrets
from collections.abc import Iterator
from typing import Any

import numpy as np

from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.memory import blocks
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.views.transposed import Transposed

from ...coding.decoder import ROUNDOFF
from ...kernels.scaling import ldexp
from ...stages.statistics import gathered_statistics
from ...stages.workers import Workers, bands, windows
from ...worker.context import in_turn
from ...worker.verify_tasks import (
    TRIALS,
    ColumnScaling,
    probe_operands,
    probe_product,
    through_operands,
    through_product,
)

# By Hoeffding's inequality, an honest row strays this far once in 10¹³.
_DEVIATIONS = 8
# Squared norms within this factor of 1 can be multiplied as plain floats.
_EXTREME = 1e120
# Operands this small take less time than the round trip of a task of their own.
_FEW_ENTRIES = 2**19


def holds(
    workers: Workers, a: Windowed, b: Windowed, c: Windowed, rtol: float, rounding: np.dtype
) -> bool:
    """Whether c is aᵀb, rounded to that dtype. What depends on a NaN or infinity is not judged."""
    kinds = {matrix.dtype.kind for matrix in (a, b, c)}
    quick = "f" in kinds and "c" not in kinds and rounding == np.float64
    return (quick and _holds_unscaled(workers, a, b, c, rtol)) or _holds_scaled(
        workers, a, b, c, rtol, rounding
    )


def _bands(a: Windowed, b: Windowed, parts: int) -> Iterator[tuple[range, Windowed, Windowed]]:
    # Each band of what is stored by columns would take a scan of it all.
    for rows, _ in bands(a, 1 if isinstance(a, Transposed) and a.sparse else parts) or [a.whole]:
        left = a.crop(rows, a.whole[1])
        yield rows, left, left if a is b else b.crop(rows, b.whole[1])


def _shared_out(a: Windowed, b: Windowed, c: Windowed, lanes: int) -> tuple[int, int]:
    """How many tasks read the operands, and how many the product."""
    if not (a.known_profile and b.known_profile and isinstance(c, StoredMatrix)):
        return lanes, lanes
    operands, product = a.known_profile.entries + b.known_profile.entries, c.entries
    # Each task on the operands returns whole vectors, which the client adds one after another.
    most = math.isqrt(operands // max(1, 2 * sum(c.shape)))
    # An operand's entry takes about twice as long as one of the product.
    share = product / max(1, product + 2 * operands)
    return max(1, min(lanes, most)), max(1, round(lanes * share))


def _as_stored(c: Windowed, parts: int) -> Iterator[tuple[Windowed, list[tuple[range, range]]]]:
    """Each part of a product, and windows that cover it and cut across no stored row."""
    for rows, cols in windows(c, parts):
        if not (isinstance(c, StoredMatrix) and c.column_major):
            yield c.crop(rows, cols), [(rows, cols)]
            continue
        # Of a mirrored tile, a part takes the share of the columns that it has of the rows.
        found = []
        for tile in c.tiles_in(rows, cols):
            down, across = blocks.overlap(rows, tile.rows), tile.cols
            if tile.transposed:
                ends = (end - tile.rows.start for end in (down.start, down.stop))
                low, high = (end * len(across) // len(tile.rows) for end in ends)
                down, across = tile.rows, across[low:high]
            found.append((down, across))
        if found:
            yield c.crop(rows, cols), found


def _holds_unscaled(workers: Workers, a: Windowed, b: Windowed, c: Windowed, rtol: float) -> bool:
    """True is certain. False may only mean that the columns' norms differ too much to tell."""
    seed, (height, width) = secrets.randbits(63), c.shape
    down, across = blocks.allocate((height, 2), np.float64), blocks.allocate(width, np.float64)
    used = np.zeros(-(-width // 8), np.uint8)

    def take(results: list[dict[str, Any]]) -> None:
        for result in results:
            if "down" in result:
                down[...] += result["down"]
                across[...] += result["down"][:, 1] if a is b else result["across"]
            else:
                down[blocks.as_slice(result["rows"]), 0] -= result["lines"]
                used[...] |= result["used"]

    of_operands, parts = _shared_out(a, b, c, workers.task_count)
    groups = [
        [functools.partial(probe_operands, *band, seed)] for band in _bands(a, b, of_operands)
    ]
    groups += [[functools.partial(probe_product, *part, seed)] for part in _as_stored(c, parts)]
    if all(x.known_profile and x.known_profile.entries < _FEW_ENTRIES for x in (a, b)):
        groups[:2] = [[task for group in groups[:2] for task in group]]
    work = [functools.partial(in_turn, group) for group in groups]
    with np.errstate(all="ignore"):
        workers.map("verify", work, take)
        shortest = [x.min(where=x != 0, initial=_EXTREME) for x in (down[:, 1], across)]
        longest = [x.max(initial=0) for x in (down[:, 1], across)]
        if not all(1 / _EXTREME < x <= _EXTREME for x in shortest + [1 + x for x in longest]):
            return False
        allowed = (_DEVIATIONS * rtol) ** 2 * width * shortest[1] * bool(longest[1]) * down[:, 1]
        close = np.abs(down[:, 0]) <= np.sqrt(allowed)
        return bool(close.all()) and not (np.packbits(across == 0) & used).any()


def _holds_scaled(
    workers: Workers, a: Windowed, b: Windowed, c: Windowed, rtol: float, rounding: np.dtype
) -> bool:
    rng, shape = np.random.default_rng(), (b.shape[1], TRIALS)
    if exact := all(matrix.dtype.kind in "biu" for matrix in (a, b, c)):
        x = rng.integers(-(2**63), 2**63, shape) | 1
        down = across = ColumnScaling(None, None)
    else:
        x = rng.choice([-1.0, 1.0], shape)
        down = _scaling(workers, a)
        across = down if b is a else _scaling(workers, b)
    dtype = np.result_type(x, a.dtype, b.dtype, c.dtype) if not exact else np.int64
    difference = np.zeros((a.shape[1], TRIALS), dtype)
    squares = np.zeros(a.shape[1])

    def add(result: np.ndarray) -> None:
        difference[...] += result

    def subtract(result: tuple[range, np.ndarray, np.ndarray]) -> None:
        rows = blocks.as_slice(result[0])
        difference[rows] -= result[1]
        squares[rows] += result[2]

    scales = down.light(), across.light()
    narrow = np.finfo(rounding).eps > 2 * ROUNDOFF
    both = _bands(a, b, workers.task_count)
    with np.errstate(all="ignore"):
        work = [functools.partial(through_operands, *band, a is b, *scales, x) for band in both]
        workers.map("verify", work, add)
        rest = [
            functools.partial(through_product, c.crop(*w), *w, *scales, x, narrow)
            for w in windows(c, workers.task_count)
        ]
        workers.map("verify", rest, subtract)
    if exact:
        return not difference.any()
    # The check's own sums round too, and so did the product when it was cast to its dtype.
    own = ROUNDOFF * (a.shape[0] + b.shape[1] + 16) ** 0.5 * _DEVIATIONS
    stray = (rtol + own) * b.shape[1] ** 0.5 + np.finfo(rounding).eps * squares**0.5
    stray += _underflow(down, across, float(np.finfo(rounding).smallest_subnormal))
    return bool(
        (np.abs(difference).max(axis=1) <= _DEVIATIONS * stray).all() and np.isfinite(squares).all()
    )


def _scaling(workers: Workers, matrix: Windowed) -> ColumnScaling:
    statistics = gathered_statistics(workers, matrix)
    return ColumnScaling(statistics.norms, skipped=statistics.flaws > 0)


def _underflow(down: ColumnScaling, across: ColumnScaling, tiniest: float) -> np.ndarray:
    """For each row, what entries too small for the product's dtype can add to its error."""
    assert down.norms is not None and across.norms is not None
    used = across.norms.fraction > 0
    least = int(across.norms.exponent[used].min()) if used.any() else 0
    room = np.where(down.norms.fraction > 0, 4 * tiniest * used.sum() ** 0.5, 0)
    return ldexp(room, -down.norms.exponent - least)
