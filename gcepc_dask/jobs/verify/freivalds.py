"""Freivalds' check of a stored product: compare C·x with Aᵀ(B·x) for random x.

Integers are compared exactly, modulo 2⁶⁴, with odd x, so that one wrong entry always shows.
Floating-point columns are divided by their norms, so that every entry weighs the same, and x is
±1. Honest errors of up to rtol in each of n entries of a row then sum to about rtol·√n.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gcepc_storage import blocks
from gcepc_storage.matrix import Windowed

from ...coding.decoder import ROUNDOFF
from ...kernels.scaling import Norms, ldexp
from ...planning.numerics import product_dtype
from ...worker.verify_tasks import (
    TRIALS,
    ColumnScaling,
    measure_columns,
    through_operands,
    through_product,
)
from ..prepare import windows

Mapper = Callable[[str, Sequence[Callable[[], Any]], Callable[[Any], None]], None]
"""Runs the tasks of a stage, here or on a cluster, and hands each result to a function."""

# By Hoeffding's inequality, an honest row strays this far once in 10¹³.
_DEVIATIONS = 8


def holds(a: Windowed, b: Windowed, c: Windowed, rtol: float, run: Mapper, parts: int) -> bool:
    """Whether c is aᵀb. Entries that depend on a NaN or infinity are not judged."""
    rng, shape = np.random.default_rng(), (b.shape[1], TRIALS)
    if exact := all(matrix.dtype.kind in "biu" for matrix in (a, b, c)):
        x = rng.integers(-(2**63), 2**63, shape) | 1
        down = across = ColumnScaling(None, None)
    else:
        x = rng.choice([-1.0, 1.0], shape)
        down = _measure(a, run, parts)
        across = down if b is a else _measure(b, run, parts)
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
    bands = [rows for rows, cols in windows(a, parts) if len(cols) == a.shape[1]] or [a.whole[0]]
    both = ((rows, a.crop(rows, a.whole[1]), b.crop(rows, b.whole[1])) for rows in bands)
    with np.errstate(all="ignore"):
        work = [functools.partial(through_operands, *band, a is b, *scales, x) for band in both]
        run("verify", work, add)
        rest = [
            functools.partial(through_product, c.crop(*w), *w, *scales, x)
            for w in windows(c, parts)
        ]
        run("verify", rest, subtract)
    if exact:
        return not difference.any()
    # The check's own sums round too, and so did the product when it was cast to its dtype.
    own = ROUNDOFF * (a.shape[0] + b.shape[1] + 16) ** 0.5 * _DEVIATIONS
    kind = c.dtype if c.dtype.kind in "fc" else product_dtype(c.dtype, np.dtype(float))
    stray = (rtol + own) * b.shape[1] ** 0.5 + np.finfo(kind).eps * squares**0.5
    stray += _underflow(down, across, float(np.finfo(kind).smallest_subnormal))
    return bool(
        (np.abs(difference).max(axis=1) <= _DEVIATIONS * stray).all() and np.isfinite(squares).all()
    )


def _measure(matrix: Windowed, run: Mapper, parts: int) -> ColumnScaling:
    norms, skipped = Norms.zeros(matrix.shape[1]), np.zeros(matrix.shape[1], bool)

    def merge(result: tuple[range, Norms, np.ndarray]) -> None:
        cols = blocks.as_slice(result[0])
        norms[cols].merge(result[1])
        skipped[cols] |= result[2]

    run(
        "norms",
        [functools.partial(measure_columns, matrix.crop(*w), *w) for w in windows(matrix, parts)],
        merge,
    )
    return ColumnScaling(norms, skipped)


def _underflow(down: ColumnScaling, across: ColumnScaling, tiniest: float) -> np.ndarray:
    """For each row, what entries too small for the product's dtype can add to its error."""
    assert down.norms is not None and across.norms is not None
    used = across.norms.fraction > 0
    least = int(across.norms.exponent[used].min()) if used.any() else 0
    room = np.where(down.norms.fraction > 0, 4 * tiniest * used.sum() ** 0.5, 0)
    return ldexp(room, -down.norms.exponent - least)
