"""The size of an answer, from a sample of the real operands, and whether the disk can take it."""

from __future__ import annotations

import functools
import shutil
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dask.utils import format_bytes

from gcepc_storage.errors import StoreError
from gcepc_storage.matrices.matrix import SLAB_BYTES, Matrix
from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.memory.entries import Entries, chosen_entries, joined
from gcepc_storage.places.location import Location

from ...planning.layout import Layout
from ...planning.workload import Workload
from ...query import Query
from ...stages.workers import windows
from ...worker.survey_tasks import chosen_lines
from ..factors import Factors
from ..session import Session
from .sampling import sampled_entries

_SAMPLE_ENTRIES = 2**18
"""The most that are taken of each operand."""
_SELECTION_FACTOR = 8
"""What a selection keeps is rare, and takes a sample so many times as large."""
_SAMPLE_PRODUCTS = 1e7
_SAMPLE_CELLS = 2**22
"""The most of a dense sample."""
_FEWEST_COLUMNS = 8
_WANTED_ROWS = 400


def answer_entries(session: Session | None, factors: Factors, workload: Workload) -> float:
    """Estimated by multiplying random columns of A and of B, in one pass over each."""
    entries, listed = _unrestricted_entries(session, factors, workload), workload.pairs.listed
    return entries if listed is None else min(entries, listed)


def _unrestricted_entries(session: Session | None, factors: Factors, workload: Workload) -> float:
    if not workload.sparse_answer or not workload.products:
        return workload.product_entries
    down, across = _sample_sizes(workload)
    if (
        min(
            down / min(_FEWEST_COLUMNS, workload.a.width),
            across / min(_FEWEST_COLUMNS, workload.b.width),
        )
        < 1
    ):
        # So few such long columns would say nothing, and they leave few entries zero.
        return min(
            workload.product_entries, workload.a.width * float(workload.query.top_k or np.inf)
        )
    rng = np.random.default_rng(0)
    rows, cols = _spread(rng, workload.a.width, down), _spread(rng, workload.b.width, across)
    a = _columns(session, factors.a, rows, axis=0 if factors.flip else 1)
    sides = a, _columns(session, factors.b, cols, axis=1)
    counts = sampled_entries(sides, (rows, cols), workload.a.height, workload.query)
    counts = counts * (workload.b.width / across)
    counts = counts / 2 if workload.query.upper else counts
    if k := workload.query.top_k:
        # A thin sample of B says little of a single row.
        thin = across < workload.b.width / 2
        counts = np.minimum(k, np.full(1, counts.mean()) if thin else counts)
    return float(counts.mean() * workload.a.width)


def _sample_sizes(workload: Workload) -> tuple[int, int]:
    """As much of B as may be, so that a row of the sample stands for its row of the product."""
    a, b = workload.a, workload.b
    most = _SAMPLE_ENTRIES * (_SELECTION_FACTOR if workload.query.selects else 1)
    of_a, of_b = (min(1.0, most / max(1, x.entries, x.width)) for x in (a, b))
    both = _SAMPLE_PRODUCTS / workload.products * (1 if a.sparse and b.sparse else 20)
    if not workload.sparse:
        both = min(both, _SAMPLE_CELLS / (float(a.width) * b.width))
    of_a = min(of_a, max(both / of_b, min(_WANTED_ROWS / a.width, both**0.5)))
    return int(a.width * of_a), int(b.width * min(of_b, both / of_a))


def _spread(rng: np.random.Generator, length: int, count: int) -> np.ndarray:
    """One at random from each of `count` equal stretches."""
    edges = np.linspace(0, length, count + 1).round().astype(np.int64)
    return rng.integers(edges[:-1], edges[1:])


def _columns(session: Session | None, matrix: Matrix, lines: np.ndarray, axis: int) -> Entries:
    """The entries of some rows or columns, as the columns from 0 on."""
    found: list[Entries] = []
    if not isinstance(matrix, Windowed):
        chosen = (None, lines) if axis else (lines, None)
        found.append(chosen_entries(matrix.entry_batches(), matrix.dtype, *chosen))
    elif session and session.in_place(matrix):
        work: Sequence[Callable[[], Any]] = [
            functools.partial(
                chosen_lines, matrix.crop(*w), w, lines, axis, session.budget.slab // 4
            )
            for w in windows(matrix, session.workers.task_count)
        ]
        session.driver.map("sample", work, found.append)
    else:
        found.append(chosen_lines(matrix, matrix.whole, lines, axis, SLAB_BYTES // 4))
    rows, cols, values = joined(found, matrix.dtype)
    return Entries(rows, cols, values) if axis else Entries(cols, rows, values)


def _free_bytes(store: Location) -> float:
    if not store.local:
        return np.inf
    return shutil.disk_usage(next(x for x in (store, *store.parents()) if x.exists()).url).free


def check_disk(
    session: Session, factors: Factors, layout: Layout, store: Location, done: int
) -> None:
    """Hold the answer, less the stored entries that are `done`, against the free local disk.

    A dense answer's size is certain, and is refused. A sparse one's is a guess, and warns.
    """
    workload, free = layout.workload, _free_bytes(store)
    each = layout.numerics.dtype.itemsize + 4 * workload.sparse_answer
    if not workload.sparse_answer:
        if (needed := (layout.stored_cells - done) * each) > free:
            raise StoreError(_too_large(store, format_bytes(needed), free, workload.query))
        return
    stored = (1 + 1 / len(layout.a_panels)) / 2 if layout.mirrored else 1
    most = workload.a.width * float(min(workload.b.width, workload.query.top_k or np.inf))
    most = most if workload.pairs.listed is None else min(most, workload.pairs.listed)
    # The sample takes a pass over the operands, which is spared where there is no doubt.
    if min(most, 4 * workload.products if workload.sparse else most) * stored * each > free:
        entries = answer_entries(session, factors, workload) * stored - done
        warn_if_full(store, entries * each, workload.query)


def warn_if_full(store: Location, needed: float, query: Query) -> None:
    if needed > (free := _free_bytes(store)):
        size = f"about {format_bytes(int(needed))}"
        warnings.warn(_too_large(store, size, free, query), stacklevel=2)


def _too_large(store: Location, size: str, free: float, query: Query) -> str:
    remedy = "Lower top_k or raise" if query.selects else "Keep less with top_k or"
    return (
        f"The product will take {size}, and the disk of {store} has {format_bytes(int(free))} "
        f"free. {remedy} threshold (--top-k, --threshold), or choose another output."
    )
