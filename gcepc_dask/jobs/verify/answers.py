"""Checking a metric, and a selection."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from gcepc_storage import blocks
from gcepc_storage.matrix import SLAB_BYTES
from gcepc_storage.windowed import Windowed

from ...coding.decoder import ROUNDOFF
from ...kernels.metrics import Columns, table_of
from ...kernels.moments import Moments
from ...kernels.query import Query
from ...worker.audit_tasks import Audit
from ...worker.metric_views import Prepared, Unfinished
from ...worker.verify_tasks import column_moments
from ..prepare import windows
from .freivalds import Mapper, holds, measure_norms

_SAMPLED_CELLS = 2**22
"""Of the rows that one task computes in full."""
_FEWEST_TASKS = 4
_WRONG = "At least one of its entries is wrong."


def flaw(
    sides: tuple[Windowed, Windowed],
    c: Windowed,
    query: Query,
    rtol: float,
    run: Mapper,
    parts: int,
) -> str | None:
    """Why c is not what `query` asks of these operands; None if it is."""
    a, b = sides
    dtypes: list[Any] = [
        x for x in (c.dtype, query.dtype, np.dtype(float)) if x is not None and x.kind in "fc"
    ]
    rounding: Any = max((np.finfo(x).dtype for x in dtypes), key=lambda x: float(np.finfo(x).eps))
    if query.metric == "dot" and not query.selects:
        return None if holds(a, b, c, rtol, rounding, run, parts) else _WRONG
    columns = None
    if query.metric != "dot" or not all(x.dtype.kind in "biu" for x in (a, b, c)):
        down = _columns(a, query.metric, run, parts)
        columns = down, down if b is a else _columns(b, query.metric, run, parts)
    if query.selects:
        # This check's own sums round too.
        tolerance = rtol + ROUNDOFF * 16 * (a.shape[0] + 16) ** 0.5
        return _audit(Audit(query, columns, tolerance, rounding), a, b, c, run, parts)
    assert columns is not None
    left = Prepared(a, columns[0])
    right = left if b is a else Prepared(b, columns[1])
    rtol += 2 * float(np.finfo(rounding).eps)
    sums = Unfinished(c, *columns)
    return None if holds(left, right, sums, rtol, np.dtype(float), run, parts) else _WRONG


def _columns(matrix: Windowed, metric: str, run: Mapper, parts: int) -> Columns:
    if metric == "dot":
        norms = measure_norms(matrix, run, parts).norms
        assert norms is not None
        return Columns.from_table(metric, norms.to_array())
    total = Moments.empty(matrix.shape[1])

    def merge(result: tuple[range, Moments]) -> None:
        Moments(total.state[blocks.as_slice(result[0])]).merge(result[1])

    work = [functools.partial(column_moments, matrix.crop(*w), *w) for w in windows(matrix, parts)]
    run("moments", work, merge)
    height = matrix.shape[0]
    return Columns.from_table(metric, table_of(metric, total.spreads(height), height, mixed=False))


def _audit(
    audit: Audit, a: Windowed, b: Windowed, c: Windowed, run: Mapper, parts: int
) -> str | None:
    """Every kept entry is computed again, and so are random rows, to see what is missing."""
    (height, width), rng = c.shape, np.random.default_rng()
    if not width:
        return None
    sampled = max(1, _SAMPLED_CELLS // width)
    count = min(max(parts, _FEWEST_TASKS), -(-height // sampled))
    count = max(1, count, c.window_bytes(*c.whole) // (2 * SLAB_BYTES))
    work = [
        functools.partial(
            audit.rows, a.crop(a.whole[0], rows), b, c.crop(rows, c.whole[1]), rows, at
        )
        for rows in blocks.split(range(height), count)
        if rows
        for at in [np.sort(rng.choice(len(rows), min(sampled, len(rows)), replace=False))]
    ]
    found: list[str | None] = []
    run("verify", work, found.append)
    return next(filter(None, found), None)
