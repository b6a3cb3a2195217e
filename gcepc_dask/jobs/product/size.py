"""The size of an answer, from a sample of the real operands, and whether the disk can take it."""

from __future__ import annotations

import functools
import shutil
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dask.utils import format_bytes

from gcepc_storage.entries import Entries, chosen_entries, joined
from gcepc_storage.location import Location
from gcepc_storage.matrix import SLAB_BYTES, Matrix
from gcepc_storage.windowed import Windowed

from ...kernels.query import Query
from ...kernels.sampling import sampled_entries
from ...planning.layout import Layout
from ...planning.workload import Workload
from ...worker.survey_tasks import chosen_lines
from .. import prepare
from ..factors import Factors
from ..session import Session

_SAMPLE_ENTRIES = 2**18
"""The most that are taken of each operand."""
_SELECTION_FACTOR = 8
"""What a selection keeps is rare, and takes a sample so many times as large."""
_SAMPLE_PRODUCTS = 1e7
_SAMPLE_CELLS = 2**22
"""The most of a dense sample."""
_FEWEST_COLUMNS = 8
_WANTED_ROWS = 400


def answer_entries(run: Session | None, factors: Factors, load: Workload) -> float:
    """Estimated by multiplying random columns of A and of B, in one pass over each."""
    if not load.sparse_answer or not load.products:
        return load.product_entries
    down, across = _sample_sizes(load)
    if (
        min(down / min(_FEWEST_COLUMNS, load.a.width), across / min(_FEWEST_COLUMNS, load.b.width))
        < 1
    ):
        # So few such long columns would say nothing, and they leave few entries zero.
        return min(load.product_entries, load.a.width * float(load.query.top_k or np.inf))
    rng = np.random.default_rng(0)
    rows, cols = _spread(rng, load.a.width, down), _spread(rng, load.b.width, across)
    a = _columns(run, factors.a, rows, axis=0 if factors.flip else 1)
    sides = a, _columns(run, factors.b, cols, axis=1)
    counts = sampled_entries(sides, (rows, cols), load.a.height, load.query)
    counts = counts * (load.b.width / across)
    if k := load.query.top_k:
        # A thin sample of B says little of a single row.
        thin = across < load.b.width / 2
        counts = np.minimum(k, np.full(1, counts.mean()) if thin else counts)
    return float(counts.mean() * load.a.width)


def _sample_sizes(load: Workload) -> tuple[int, int]:
    """As much of B as may be, so that a row of the sample stands for its row of the product."""
    a, b = load.a, load.b
    most = _SAMPLE_ENTRIES * (_SELECTION_FACTOR if load.query.selects else 1)
    of_a, of_b = (min(1.0, most / max(1, x.entries, x.width)) for x in (a, b))
    both = _SAMPLE_PRODUCTS / load.products * (1 if a.sparse and b.sparse else 20)
    if not load.sparse:
        both = min(both, _SAMPLE_CELLS / (float(a.width) * b.width))
    of_a = min(of_a, max(both / of_b, min(_WANTED_ROWS / a.width, both**0.5)))
    return int(a.width * of_a), int(b.width * min(of_b, both / of_a))


def _spread(rng: np.random.Generator, length: int, count: int) -> np.ndarray:
    """One at random from each of `count` equal stretches."""
    edges = np.linspace(0, length, count + 1).round().astype(np.int64)
    return rng.integers(edges[:-1], edges[1:])


def _columns(run: Session | None, matrix: Matrix, lines: np.ndarray, axis: int) -> Entries:
    """The entries of some rows or columns, as the columns from 0 on."""
    found: list[Entries] = []
    if not isinstance(matrix, Windowed):
        chosen = (None, lines) if axis else (lines, None)
        found.append(chosen_entries(matrix.entry_batches(), matrix.dtype, *chosen))
    elif run and matrix.shared:
        work: Sequence[Callable[[], Any]] = [
            functools.partial(chosen_lines, matrix.crop(*w), w, lines, axis, run.budget.slab // 4)
            for w in prepare.windows(matrix, prepare.task_count(run.driver, run.budget))
        ]
        run.driver.map("sample", work, found.append)
    else:
        found.append(chosen_lines(matrix, matrix.whole, lines, axis, SLAB_BYTES // 4))
    rows, cols, values = joined(found, matrix.dtype)
    return Entries(rows, cols, values) if axis else Entries(cols, rows, values)


def _free_bytes(store: Location) -> float:
    if not store.local:
        return np.inf
    return shutil.disk_usage(next(x for x in (store, *store.parents()) if x.exists()).url).free


def warn_of_disk(
    run: Session, factors: Factors, layout: Layout, store: Location, done: int
) -> None:
    """Warn if the answer, less the stored entries that are `done`, exceeds the free local disk."""
    load = layout.load
    stored = (1 + 1 / len(layout.a_panels)) / 2 if layout.symmetric else 1
    each = layout.numerics.dtype.itemsize + 4 * load.sparse_answer
    most = load.a.width * float(min(load.b.width, load.query.top_k or np.inf))
    # The sample takes a pass over the operands, which is spared where there is no doubt.
    if min(most, 4 * load.products if load.sparse else most) * stored * each > _free_bytes(store):
        entries = answer_entries(run, factors, load) * stored - done
        warn_if_full(store, entries * each, load.query)


def warn_if_full(store: Location, needed: float, query: Query) -> None:
    if needed > (free := _free_bytes(store)):
        remedy = "Lower top_k or raise" if query.selects else "Keep less with top_k or"
        warnings.warn(
            f"The product will take about {format_bytes(int(needed))}, and the disk of {store} has "
            f"{format_bytes(int(free))} free. {remedy} threshold (--top-k, --threshold), or choose "
            "another output.",
            stacklevel=2,
        )
