"""Checking a metric, and a selection."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gcepc_storage.matrices.in_memory import DenseInMemory
from gcepc_storage.matrices.matrix import SLAB_BYTES
from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.memory import blocks

from ...coding.decoder import ROUNDOFF
from ...metrics.table import ColumnTable
from ...query import Query
from ...stages.statistics import gathered_statistics
from ...stages.workers import Workers
from ...worker.audit_pairs import AuditedPairs
from ...worker.audit_tasks import Audit
from ...worker.unfinished import unfinished
from .freivalds import holds

_SAMPLED_CELLS = 2**22
"""Of the rows that one task computes in full."""
_FEWEST_TASKS = 4
_WRONG = "At least one of its entries is wrong."


def flaw(
    workers: Workers,
    sides: tuple[Windowed, Windowed],
    c: Windowed,
    query: Query,
    pairs: AuditedPairs,
    rtol: float,
) -> str | None:
    """Why c is not what `query` asks of these operands; None if it is."""
    (a, b), metric = sides, query.metric
    dtypes: list[Any] = [
        x for x in (c.dtype, query.dtype, np.dtype(float)) if x is not None and x.kind in "fc"
    ]
    rounding: Any = max((np.finfo(x).dtype for x in dtypes), key=lambda x: float(np.finfo(x).eps))
    if metric.is_the_sum and not query.selects:
        return None if holds(workers, a, b, c, rtol, rounding) else _WRONG
    tables = []
    if not (metric.is_the_sum and all(x.dtype.kind in "biu" for x in (a, b, c))):
        for matrix in [a] if a is b else [a, b]:
            statistics = gathered_statistics(workers, matrix)
            tables.append(ColumnTable(metric, DenseInMemory(statistics.to_table()), a.shape[0]))
    if query.selects or metric.reads_vectors:
        own_error = ROUNDOFF * 16 * (a.shape[0] + 16) ** 0.5
        audit = Audit(query, tables, rtol, own_error, rounding, pairs)
        return (_audit if query.selects else _compare)(workers, audit, a, b, c)
    left = tables[0].prepared(a)
    right = left if b is a else tables[-1].prepared(b)
    sums = unfinished(c, metric, tables[0].read(a.whole[1]), tables[-1].read(b.whole[1]))
    rtol += 2 * float(np.finfo(rounding).eps)
    return None if holds(workers, left, right, sums, rtol, np.dtype(float)) else _WRONG


def _audit(workers: Workers, audit: Audit, a: Windowed, b: Windowed, c: Windowed) -> str | None:
    """Every kept entry is computed again, and so are random rows, to see what is missing."""
    (height, width), rng = c.shape, np.random.default_rng()
    if not width:
        return None
    sampled = max(1, _SAMPLED_CELLS // width)
    count = min(max(workers.task_count, _FEWEST_TASKS), -(-height // sampled))
    count = max(1, count, c.window_bytes(*c.whole) // (2 * SLAB_BYTES))
    work = []
    for rows in filter(None, blocks.split(range(height), count)):
        sample = np.sort(rng.choice(len(rows), min(sampled, len(rows)), replace=False))
        own = a.crop(a.whole[0], rows), b, c.crop(rows, c.whole[1])
        work.append(functools.partial(audit.rows, *own, rows, sample))
    return _first_flaw(workers, work)


def _compare(workers: Workers, audit: Audit, a: Windowed, b: Windowed, c: Windowed) -> str | None:
    """Every entry is computed again, since they cannot be turned back into sums."""
    work = [
        functools.partial(
            audit.whole_rows, a.crop(a.whole[0], rows), b, c.crop(rows, c.whole[1]), rows
        )
        for rows in blocks.steps(c.whole[0], max(1, _SAMPLED_CELLS // max(1, c.shape[1])))
    ]
    return _first_flaw(workers, work if c.shape[1] else [])


def _first_flaw(workers: Workers, work: Sequence[Callable[[], str | None]]) -> str | None:
    found: list[str | None] = []
    workers.map("verify", work, found.append)
    return next(filter(None, found), None)
