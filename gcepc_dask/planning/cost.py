"""The cost model: seconds and bytes for a scheme, over whole arrays of tilings at once.

The rates are for one core and a local disk, rounded from profiles of the workloads in
docs/benchmarks.md. Only their ratios decide anything.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from ..coding.scheme import Scheme, mixes
from ..kernels.rules import BLAS_DENSITY, prefers_dense
from .budget import HELD_COPIES, Budget, line_bytes
from .cuts import UNEVEN
from .numerics import Numerics
from .workload import Operand, Workload

READ_BYTE, WRITE_BYTE, REMOTE_BYTE = 0.3e-9, 0.5e-9, 8e-9
FILTER_ENTRY = 3.5e-9
SCAN_ROW = 10e-9
TRANSPOSE_ENTRY = 20e-9
SPLIT_ENTRY = 25e-9
ENCODE_ENTRY = {True: 30e-9, False: 8e-9}
"""Scaling and mixing one entry, by whether it is sparse."""
LINK_ENTRY = 10e-9
SCATTER_PRODUCT, HASH_PRODUCT, ROW_PRODUCT, BLAS_PRODUCT = 1.2e-9, 9e-9, 0.22e-9, 0.042e-9
CELL = 1e-9
"""One pass over one cell of a dense accumulator."""
SUM_ENTRY = 40e-9
TASK_LATENCY = 12e-3
"""From one task's end to the start of the next on that worker."""
CLIENT_TASK, CLIENT_NODE = 4e-3, 1e-3
"""What the client's loop and the scheduler spend on one task, and on each encode node of it."""

FAN_IN = 16
"""The most responses that one task sums, unless a single round has more."""

# A task's length is lost at the end of a job: to uneven finishing, and to redoing a stalled one.
_TAIL = 0.15
_TAIL_WITH_STRAGGLERS = 0.25


@dataclasses.dataclass(frozen=True)
class Estimate:
    """Figures for tilings of m × n tiles and so many bands. Each is an array, or one number."""

    seconds: Any
    task_seconds: Any
    sum_seconds: Any
    work: dict[str, Any]
    """Seconds of one core, by activity."""
    bytes_read: Any
    bytes_moved: Any
    products: Any
    retile: tuple[Any, Any]
    fits: Any


def multiply_seconds(a: Operand, b: Operand, products: Any, cells: Any, dense: Any) -> Any:
    """For so many scalar products into so many cells, with a dense accumulator or without."""
    complexity = 3 if "c" in (a.dtype.kind, b.dtype.kind) else 1
    if not (a.sparse or b.sparse):
        return products * BLAS_PRODUCT * complexity
    if not (a.sparse and b.sparse):
        return products * ROW_PRODUCT * complexity
    fill = a.entries * b.entries / max(1.0, float(a.height) ** 2 * a.width * b.width)
    scattered = products * SCATTER_PRODUCT * BLAS_DENSITY / max(fill, BLAS_DENSITY)
    by_rows = np.minimum(products * HASH_PRODUCT, products * 2 * SCATTER_PRODUCT + cells * CELL)
    return np.where(dense, scattered + cells * CELL, by_rows) * complexity


def filled(entries: Any, cells: Any) -> Any:
    """The cells that so many entries hit, if they fall at random."""
    return -cells * np.expm1(-entries / np.maximum(cells, 1e-300))


def _reading(
    x: Operand, panels: Any, bands: Any, passes: Any, budget: Budget
) -> tuple[Any, Any, Any]:
    """Seconds and bytes to read every panel `passes` times, and whether to re-tile first."""
    rate = REMOTE_BYTE if x.remote else READ_BYTE
    size = float(x.entries * x.entry_bytes)
    offsets = 16.0 * x.height * x.sparse
    scanning = passes * panels * x.height * x.sparse * SCAN_ROW
    if x.column_major:
        waste = bands
        extra = x.entries * (TRANSPOSE_ENTRY + FILTER_ENTRY * (bands > 1) * bands)
        # A panel that is not held whole would be scanned again for every slab.
        extra = np.where(6 * (size / panels + offsets) > budget.room / HELD_COPIES, np.inf, extra)
    else:
        grains = -(-x.width // x.grain)
        # A panel that ends inside a grain shares it with the next, and both read all of it.
        waste = (grains + panels - np.gcd(grains, panels.astype(np.int64))) / max(1, grains)
        extra = x.entries * FILTER_ENTRY * waste * (waste > 1) * x.sparse
    in_place = size * waste + offsets * panels
    retiled = size + offsets * panels
    copy = retiled * (rate + max(rate, WRITE_BYTE)) + x.entries * SPLIT_ENTRY * x.sparse
    seconds = passes * (in_place * rate + extra), passes * retiled * rate + copy + 4 * TASK_LATENCY
    retile = seconds[1] < seconds[0]
    return (
        np.minimum(*seconds) + scanning,
        np.where(retile, size + passes * retiled, passes * in_place),
        retile,
    )


def estimate(
    load: Workload,
    scheme: Scheme,
    responses: int,
    numerics: Numerics,
    budget: Budget,
    workers: int,
    symmetric: bool,
    m: Any,
    n: Any,
    bands: Any,
) -> Estimate:
    """The cost on a healthy cluster, which computes `responses` tasks of each round."""
    a, b, s, item = load.a, load.b, scheme, numerics.working.itemsize
    m, n, bands = (np.asarray(x, float) for x in np.broadcast_arrays(m, n, bands))
    down, across = m / s.k_a, n / s.k_b
    kept = np.minimum(1, (m + max(s.k_a, s.k_b)) / (2 * m)) if symmetric else np.ones_like(m)
    tiles, tasks = m * n * kept, down * across * kept * bands * responses
    height, width = np.ceil(max(1, a.width) / m), np.ceil(max(1, b.width) / n)
    cells, rows = height * width, np.maximum(1e-9, a.height / (bands * s.k_p))

    # One task. Mixing adds its blocks' patterns, up to a full block.
    read_a = a.entries * s.weight_a / (m * bands * s.k_p)
    read_b = b.entries * s.weight_b / (n * bands * s.k_p)
    products = load.products / (m * n * bands * s.k_p) * np.ones_like(m)
    held_a, held_b = read_a, read_b
    if mixes(s):
        held_a = filled(read_a, rows * height) if a.sparse else rows * height
        held_b = filled(read_b, rows * width) if b.sparse else rows * width
        products *= held_a * s.weight_a * held_b * s.weight_b / np.maximum(read_a * read_b, 1e-9)
    lines = line_bytes(height, width, s, numerics)
    holds_shares = numerics.scaled or a.column_major or b.column_major
    room = (budget.room - lines) / (2 if holds_shares else 1)
    # A sparse sum keeps only the rows that have entries on both sides.
    met_a, met_b = filled(held_a, rows) / rows, filled(held_b, rows) / rows
    met_a, met_b = (np.where(met_a * met_b < 0.6, met, 1) for met in (met_a, met_b))
    held = held_a * met_b * a.entry_bytes + held_b * met_a * b.entry_bytes
    held = (held + 8 * rows * met_a * met_b) * HELD_COPIES
    dense = (cells * item <= room) & (prefers_dense(products, cells) | (held > room))
    dense |= not load.sparse
    fits = cells * item * UNEVEN**2 <= room - lines if not load.sparse else lines <= budget.room / 2
    found = np.minimum(
        filled(products, cells), products * load.product_entries / (load.products + 1)
    )
    found = np.maximum(found, load.product_entries / (m * n * bands * s.k_p))
    response_bytes = np.where(dense, cells * item, found * (item + 4) + 8 * height)
    tile_bytes = load.product_entries / (m * n) * (numerics.dtype.itemsize + 4 * load.sparse)
    tile_bytes += 8 * height * load.sparse

    # A task on the diagonal reads its operand once, and sums half of a dense accumulator.
    diagonal = 2 / (m + 1) if symmetric and not mixes(s) else np.zeros_like(m)
    products *= 1 - diagonal * dense / 2
    share = kept * responses * s.delta_p / s.k_p * (1 - diagonal / 2)
    passes = (across * share, down * share)
    if symmetric:
        reads = [_reading(a, m, bands, passes[0] + passes[1], budget)]
    else:
        reads = [
            _reading(x, p, bands, t, budget) for x, p, t in zip((a, b), (m, n), passes, strict=True)
        ]
    spills = np.where(dense, 0, np.ceil(held / np.maximum(room, 1)) - 1)
    moving = REMOTE_BYTE * 2 if a.remote or b.remote else WRITE_BYTE + READ_BYTE
    summing = response_bytes * moving + np.where(dense, cells * CELL, found * SUM_ENTRY)
    direct = (bands == 1) & (responses == 1) & (not numerics.scaled)
    encoding = read_a * ENCODE_ENTRY[a.sparse] + read_b * ENCODE_ENTRY[b.sparse]
    work = {
        "reading": sum(read[0] for read in reads),
        "encoding": tasks * encoding * numerics.scaled,
        "multiplying": tasks
        * (multiply_seconds(a, b, products, cells, dense) + held_a * LINK_ENTRY * load.sparse),
        "moving and decoding": np.where(direct, 0, tiles * bands * responses * summing)
        + tasks * spills * summing,
        "writing": tiles * (tile_bytes * WRITE_BYTE + cells * CELL * (dense & load.sparse)),
    }
    terms = bands * responses
    sent = np.where(direct, 0, tasks * response_bytes * WRITE_BYTE)
    later = np.where(direct, 0, work["moving and decoding"] + work["writing"] - sent)
    task_seconds = (sum(work.values()) - later) / tasks + TASK_LATENCY
    levels = np.ceil(np.log(np.maximum(terms, 2)) / np.log(FAN_IN))
    sum_seconds = np.where(direct, 0, later / tiles * np.minimum(1, FAN_IN / terms) + TASK_LATENCY)
    lanes = workers * budget.lanes
    nodes = 2 * (s.group_size - s.group_threshold + 1) * holds_shares
    client = CLIENT_TASK + nodes * CLIENT_NODE
    tail = (_TAIL_WITH_STRAGGLERS if s.stragglers else _TAIL) * (1 - 1 / lanes)
    seconds = np.maximum(
        np.maximum(np.ceil(tasks / lanes) * task_seconds + later / lanes, tasks * client)
        + tail * task_seconds * (tasks > 1)
        + levels * sum_seconds * np.where(tiles < lanes, 1 - tiles / lanes, 0.5),
        task_seconds + levels * sum_seconds,
    )
    # A tile is what survives an interruption, and a task what a stall repeats.
    seconds *= 1 + 0.01 * np.maximum(0, task_seconds / 30 - 1)
    return Estimate(
        seconds + np.minimum(tasks, lanes) * client,
        task_seconds,
        sum_seconds,
        work,
        bytes_read=sum(read[1] for read in reads),
        bytes_moved=np.where(direct, 0, tasks * response_bytes),
        products=tasks * products,
        retile=(reads[0][2], reads[-1][2]),
        fits=fits,
    )
