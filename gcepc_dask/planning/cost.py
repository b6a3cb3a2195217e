"""The cost model: seconds and bytes for a setting, over whole arrays of tilings at once."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from ..coding.scheme import mixes
from ..kernels.rules import BLAS_DENSITY, prefers_dense
from .budget import HELD_COPIES, Budget
from .cuts import UNEVEN
from .rates import (
    BLAS_PRODUCT,
    CACHE_BYTES,
    CELL,
    CLIENT_NODE,
    CLIENT_TASK,
    ENCODE_ENTRY,
    FAR_BYTE,
    FAR_ROW,
    FILTER_ENTRY,
    HASH_PRODUCT,
    LINK_ENTRY,
    NEAR_ROW,
    PREPARE_ENTRY,
    READ_BYTE,
    REMOTE_BYTE,
    ROW_PRODUCT,
    SCAN_ROW,
    SCATTER_PRODUCT,
    SHUFFLE_ENTRY,
    SPLIT_ENTRY,
    SUM_ENTRY,
    TASK_LATENCY,
    TRANSPOSE_ENTRY,
    WRITE_BYTE,
)
from .setting import Setting
from .workload import Operand

FAN_IN = 16
"""The most responses that one task sums, unless a single round has more."""

# A task's length is lost at the end of a job: to uneven finishing, and to redoing a stalled one.
_TAIL = 0.15
_TAIL_WITH_STRAGGLERS = 0.25
# Of a round that is divided: how many pieces at most, and the part of its work that they may add.
_MOST_PIECES, _PIECES_ADD = 8, 0.5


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


def retiling(x: Operand, panels: Any) -> Any:
    """Seconds to copy an operand to row-major tiles, in so many panels."""
    rate = REMOTE_BYTE if x.remote else READ_BYTE
    size = x.entries * x.entry_bytes + 16.0 * x.height * x.sparse * panels
    if x.column_major:
        size += x.entries * (x.entry_bytes + 4)
    each = SHUFFLE_ENTRY if x.column_major else SPLIT_ENTRY * x.sparse
    return size * (rate + max(rate, WRITE_BYTE)) + x.entries * each + 4 * TASK_LATENCY


def reading(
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
    seconds = passes * (in_place * rate + extra), passes * retiled * rate + retiling(x, panels)
    retile = seconds[1] < seconds[0]
    return (
        np.minimum(*seconds) + scanning,
        np.where(retile, size + passes * retiled, passes * in_place),
        retile,
    )


class Cost:
    """A product in m × n tiles and so many bands, on a healthy cluster, piece by piece."""

    def __init__(self, setting: Setting, m: Any, n: Any, bands: Any) -> None:
        self.setting, self.load, self.scheme = setting, setting.load, setting.scheme
        self.a, self.b, self.numerics = self.load.a, self.load.b, setting.numerics
        m, n, bands = (np.asarray(x, float) for x in np.broadcast_arrays(m, n, bands))
        self.m, self.n, self.bands, s = m, n, bands, self.scheme
        self.kept = np.minimum(1, (m + max(s.k_a, s.k_b)) / (2 * m)) if setting.symmetric else m**0
        """The part of the tiles that is computed."""
        self.tiles = m * n * self.kept
        self.tasks = self.tiles / (s.k_a * s.k_b) * bands * setting.responses
        self.height = np.ceil(max(1, self.a.width) / m)
        self.width = np.ceil(max(1, self.b.width) / n)
        self.cells = self.height * self.width
        self.parts = bands * s.k_p
        """Of the inner dimension, of which a task multiplies one."""
        self.rows = np.maximum(1e-9, self.a.height / self.parts)
        self.direct = (bands == 1) & setting.undivided
        """Whether a response is its tile."""
        self.dask_tasks = self.tasks / (n if setting.whole_rows else 1)
        """One of them may go through a whole row of tiles."""

    # One task.

    @functools.cached_property
    def holds_shares(self) -> Any:
        """Mixed shares are built first, and so are those that must be transposed in memory."""
        turned = [
            x.column_major & ~read[2] for x, read in zip((self.a, self.b), self.reads, strict=False)
        ]
        return turned[0] | turned[-1] | mixes(self.scheme)

    @functools.cached_property
    def entries_read(self) -> tuple[Any, Any]:
        a, b, s = self.a.entries / self.m, self.b.entries / self.n, self.scheme
        return a * s.weight_a / self.parts, b * s.weight_b / self.parts

    @functools.cached_property
    def share_entries(self) -> tuple[Any, Any]:
        """Mixing adds its blocks' patterns, up to a full block."""
        if not mixes(self.scheme):
            return self.entries_read
        sides = zip((self.a, self.b), self.entries_read, (self.height, self.width), strict=True)
        a, b = (
            filled(read, self.rows * lines) if x.sparse else self.rows * lines
            for x, read, lines in sides
        )
        return a, b

    @functools.cached_property
    def products(self) -> Any:
        plain, s = self.load.products / (self.m * self.n * self.parts), self.scheme
        if not mixes(s):
            return plain
        (a, b), (read_a, read_b) = self.share_entries, self.entries_read
        return plain * a * s.weight_a * b * s.weight_b / np.maximum(read_a * read_b, 1e-9)

    @functools.cached_property
    def line_bytes(self) -> Any:
        return self.setting.line_bytes(self.height, self.width)

    @functools.cached_property
    def room(self) -> Any:
        return self.setting.room(self.line_bytes, self.holds_shares)

    @functools.cached_property
    def held_bytes(self) -> Any:
        """What a sparse sum holds. It keeps only the rows that have entries on both sides."""
        (a, b), rows = self.share_entries, self.rows
        met_a, met_b = filled(a, rows) / rows, filled(b, rows) / rows
        met_a, met_b = (np.where(met_a * met_b < 0.6, met, 1) for met in (met_a, met_b))
        held = a * met_b * self.a.entry_bytes + b * met_a * self.b.entry_bytes
        return (held + 8 * rows * met_a * met_b) * HELD_COPIES

    @functools.cached_property
    def dense(self) -> Any:
        """Whether the accumulator is."""
        better = prefers_dense(self.products, self.cells) | (self.held_bytes > self.room)
        possible = self.cells * self.setting.cell_bytes <= self.room
        return possible & better | (not self.load.sparse)

    @property
    def fits(self) -> Any:
        if self.load.sparse:
            return self.line_bytes <= self.setting.budget.room / 2
        accumulator = self.cells * self.setting.cell_bytes * UNEVEN**2
        return accumulator <= self.room - self.line_bytes

    @property
    def scattered_bytes(self) -> Any:
        """Of the dense rows that a sparse operand's entries reach at random."""
        return self.cells * self.numerics.working.itemsize

    @functools.cached_property
    def spills(self) -> Any:
        """How often a sparse sum is full, and is written to start afresh."""
        return np.where(self.dense, 0, np.ceil(self.held_bytes / np.maximum(self.room, 1)) - 1)

    @functools.cached_property
    def response_entries(self) -> Any:
        load, products = self.load, self.products
        likely = products * load.product_entries / (load.products + 1)
        least = load.product_entries / (self.m * self.n * self.parts)
        return np.maximum(np.minimum(filled(products, self.cells), likely), least)

    @property
    def tile_entries(self) -> Any:
        return self.load.product_entries / (self.m * self.n)

    @functools.cached_property
    def response_bytes(self) -> Any:
        item = self.numerics.working.itemsize
        sparse = self.response_entries * (item + 4) + 8 * self.height
        return np.where(self.dense, self.cells * item, sparse)

    @functools.cached_property
    def response_seconds(self) -> Any:
        """To write one, read it again and add it."""
        rate = REMOTE_BYTE * 2 if self.a.remote or self.b.remote else WRITE_BYTE + READ_BYTE
        adding = np.where(self.dense, self.cells * CELL, self.response_entries * SUM_ENTRY)
        return self.response_bytes * rate + adding

    @functools.cached_property
    def on_diagonal(self) -> Any:
        """The part of the tasks that read one operand, and sum half of a dense accumulator."""
        return 2 / (self.m + 1) * (self.setting.symmetric and not mixes(self.scheme))

    @functools.cached_property
    def multiplications(self) -> Any:
        return self.products * (1 - self.on_diagonal * self.dense / 2)

    # Seconds of one core for the whole product, by activity.

    @functools.cached_property
    def reads(self) -> list[tuple[Any, Any, Any]]:
        """For each distinct operand: seconds, bytes, and whether it is re-tiled."""
        s, budget = self.scheme, self.setting.budget
        share = self.kept * self.setting.responses * s.delta_p / s.k_p * (1 - self.on_diagonal / 2)
        of_a, of_b = self.n / s.k_b * share, self.m / s.k_a * share
        if self.setting.symmetric:
            return [reading(self.a, self.m, self.bands, of_a + of_b, budget)]
        sides = (self.a, self.m, of_a), (self.b, self.n, of_b)
        return [reading(x, panels, self.bands, passes, budget) for x, panels, passes in sides]

    def reading(self) -> Any:
        return sum(read[0] for read in self.reads)

    def encoding(self) -> Any:
        a, b = self.entries_read
        if mixes(self.scheme):
            return self.tasks * (a * ENCODE_ENTRY[self.a.sparse] + b * ENCODE_ENTRY[self.b.sparse])
        return self.tasks * (a + b) * PREPARE_ENTRY * self.numerics.scaled

    def multiplying(self) -> Any:
        each = multiply_seconds(self.a, self.b, self.multiplications, self.cells, self.dense)
        each = each / (2 if self.setting.summation.single else 1)
        if self.a.sparse and self.b.sparse:
            each = each + self.share_entries[0] * LINK_ENTRY * np.where(self.dense, 0.4, 1)
        elif self.a.sparse or self.b.sparse:
            far = FAR_ROW + FAR_BYTE * 8 * (self.height if self.b.sparse else self.width)
            reach = np.where(self.scattered_bytes > CACHE_BYTES, far, NEAR_ROW)
            each = each + self.share_entries[self.b.sparse] * reach
        return self.tasks * each

    def moving(self) -> Any:
        """Responses and spilled partial sums are written, read again and added."""
        spills = self.spills
        again: Any = 0
        if self.load.query.selects:
            # It cannot spill, so it halves the tile and reads the operands again.
            again = np.where(self.direct, 4 * spills**2 * self.reading(), 0)
            spills = np.where(self.direct, 0, spills)
        responses = np.where(self.direct, 0, self.tiles * self.bands * self.setting.responses)
        # Beyond FAN_IN they are summed in two levels, and sparse ones hardly shrink in the first.
        growth = np.minimum(FAN_IN, self.tile_entries / np.maximum(self.response_entries, 1))
        levels = 1 + (self.bands * self.setting.responses > FAN_IN) * growth / FAN_IN
        moved = responses * levels + self.tasks * spills
        return again + moved * self.response_seconds

    def writing(self) -> Any:
        sparse, entries = self.load.sparse_answer, self.load.answer_entries / (self.m * self.n)
        size = entries * (self.numerics.dtype.itemsize + 4 * sparse) + 8 * self.height * sparse
        if self.load.query.top_k and not self.setting.whole_rows:
            # Each tile has a best of its own, and those are merged.
            size = size + (self.n > 1) * (self.n * entries * SUM_ENTRY + TASK_LATENCY) / WRITE_BYTE
        passes = self.dense * (sparse + 3 * self.numerics.scaled)
        return self.tiles * (size * WRITE_BYTE + self.cells * CELL * passes)

    @functools.cached_property
    def work(self) -> dict[str, Any]:
        return {
            "reading": self.reading(),
            "encoding": self.encoding(),
            "multiplying": self.multiplying(),
            "moving and decoding": self.moving(),
            "writing": self.writing(),
        }

    # Seconds on the clock.

    @functools.cached_property
    def bytes_moved(self) -> Any:
        return np.where(self.direct, 0, self.tasks * self.response_bytes)

    @functools.cached_property
    def summing(self) -> Any:
        """The part of the work that is done after the products' own tasks."""
        both = self.work["moving and decoding"] + self.work["writing"]
        return np.where(self.direct, 0, both - self.bytes_moved * WRITE_BYTE)

    @functools.cached_property
    def preparing(self) -> Any:
        """The part of the work that is done before them, on all lanes."""
        sides = zip((self.a, self.b), (self.m, self.n), self.reads, strict=False)
        return sum(np.where(read[2], retiling(x, panels), 0) for x, panels, read in sides)

    @functools.cached_property
    def task_seconds(self) -> Any:
        return (
            sum(self.work.values()) - self.summing - self.preparing
        ) / self.dask_tasks + TASK_LATENCY

    @functools.cached_property
    def sum_seconds(self) -> Any:
        part = np.minimum(1, FAN_IN / (self.bands * self.setting.responses))
        last = np.where(self.dense, 0, self.tile_entries * SUM_ENTRY)
        longest = np.maximum(self.summing / self.tiles * part, last)
        return np.where(self.direct, 0, longest + TASK_LATENCY)

    @property
    def pieces(self) -> Any:
        """How many parts of its band a round is worth dividing into."""
        plain = self.setting.method == "panels" and self.setting.undivided
        # A selection writes no partial sums.
        possible = plain & ~(self.direct & self.load.query.selects)
        each = self.response_seconds + TASK_LATENCY
        for x, panels, read in zip((self.a, self.b), (self.m, self.n), self.reads, strict=False):
            # Any part of what is stored by columns takes a scan of the whole panel.
            scan = x.entries / panels * (FILTER_ENTRY + x.entry_bytes * READ_BYTE)
            each = each + scan * (x.column_major & ~read[2])
        worthwhile = np.clip(_PIECES_ADD * self.task_seconds // each, 1, _MOST_PIECES)
        return np.where(possible, worthwhile, 1)

    @property
    def client_seconds(self) -> Any:
        """What the client and the scheduler spend on each task."""
        nodes = 2 * (self.scheme.group_size - self.scheme.group_threshold + 1) * self.holds_shares
        return CLIENT_TASK + nodes * CLIENT_NODE

    def waves(self, lanes: int) -> Any:
        """The mean tasks that the busiest lane does. Those of half the length come last."""
        short = self.on_diagonal * self.dense
        halves = np.maximum(np.ceil(self.dask_tasks * (2 - short) / lanes - 1e-9), 1 + (short < 1))
        return np.where(short > 0, halves / (2 - short), np.ceil(self.dask_tasks / lanes))

    @functools.cached_property
    def seconds(self) -> Any:
        lanes, tasks = self.setting.workers * self.setting.budget.lanes, self.dask_tasks
        task, client = self.task_seconds, self.client_seconds
        levels = np.log(np.maximum(self.bands * self.setting.responses, 2)) / np.log(FAN_IN)
        sums = np.ceil(levels) * self.sum_seconds
        tail = (_TAIL_WITH_STRAGGLERS if self.scheme.stragglers else _TAIL) * (1 - 1 / lanes)
        busy = np.maximum(self.waves(lanes) * task + self.summing / lanes, tasks * client)
        ending = tail * task * (tasks > 1)
        ending += sums * np.where(self.tiles < lanes, 1 - self.tiles / lanes, 0.5)
        # A tile is what survives an interruption, and a task what a stall repeats.
        risk = 1 + 0.01 * np.maximum(0, task / 30 - 1)
        start = self.preparing / lanes + np.minimum(tasks, lanes) * client
        return start + np.maximum(busy + ending, task + sums) * risk
