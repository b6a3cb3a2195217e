"""The memory of one task that reads a panel of each operand. Methods say where theirs differs."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from ..coding.scheme import mixes
from ..kernels.rules import CACHED_WIDTH, prefers_dense
from .budget import HELD_COPIES
from .cuts import UNEVEN
from .setting import Setting
from .tiling import Task, filled

# Of a column that is prepared for a metric: its statistics, and what is derived from them.
_TABLE_BYTES = 112
# Of an entry of a mask, which is read twice and may lie unevenly; and of a line's key or offset.
_MASK_BYTES, _KEY_BYTES = 32, 24
# What a task that selects holds beside its operands, as a factor.
_SELECTING_COPIES = 1.4
# A dense accumulator that a selection goes through gains nothing from being larger.
_AMPLE_BYTES = 2**27


class Memory:
    """`retiled` says for each operand whether a row-major copy of it is read."""

    def __init__(self, task: Task, retiled: tuple[Any, Any]) -> None:
        self.task, self.retiled, self.setting = task, retiled, task.setting
        self.workload, self.budget = task.setting.workload, task.setting.budget

    @classmethod
    def side_bytes(cls, setting: Setting, height: Any, width: Any) -> Any:
        """What a task needs for the sides of its tile, however few entries the tile has.

        A row has offsets. A column has a place in the dense row and in one full row of output,
        unless the product's rows are so short that they are hashed. If they are scaled, both have
        a table, for each panel that is mixed.
        """
        scheme, numerics = setting.scheme, setting.numerics
        longest = np.inf if mixes(scheme) else setting.workload.longest_row
        places = np.minimum(width, max(CACHED_WIDTH, 4 * longest))
        tables = _TABLE_BYTES * (scheme.k_a + scheme.k_b) * numerics.scaled * (height + width)
        workload = setting.workload
        # A mask's entries often lie near the diagonal, so one tile may have all of its rows'.
        in_rows = workload.pairs.in_matrices * height / max(1, workload.a.width)
        masks = _MASK_BYTES * np.minimum(in_rows, height * width)
        masks = masks + _KEY_BYTES * len(workload.query.restrictions) * (height + width)
        return 12 * height + (2 * numerics.working.itemsize + 8) * places + tables + masks

    @functools.cached_property
    def sides(self) -> Any:
        return self.side_bytes(self.setting, self.task.height, self.task.width)

    @functools.cached_property
    def holds_shares(self) -> Any:
        """Mixed shares are built first, and so are those that must be transposed in memory."""
        operands = zip((self.workload.a, self.workload.b), self.retiled, strict=True)
        turned = [operand.column_major & np.logical_not(again) for operand, again in operands]
        return turned[0] | turned[1] | mixes(self.setting.scheme)

    @property
    def copies(self) -> float:
        """How many times its accumulator, or the operands that it holds, a task takes in all."""
        return _SELECTING_COPIES if self.workload.query.selects else 1.0

    @functools.cached_property
    def room(self) -> Any:
        """Bytes for the accumulator; and as many again for the shares, if the task holds them."""
        return (self.budget.room - self.sides) / np.where(self.holds_shares, 2, 1) / self.copies

    def at_once_room(self, room: Any) -> Any:
        """What a sparse sum may take if it reads its operands at once, and so needs no slabs."""
        return room if self.workload.query.selects else room + 4 * self.budget.slab

    @functools.cached_property
    def held(self) -> Any:
        """What a sparse sum holds. It keeps only the rows that have entries on both sides."""
        (a, b), rows = self.task.share_entries, self.task.rows
        met_a, met_b = filled(a, rows) / rows, filled(b, rows) / rows
        met_a, met_b = (np.where(met_a * met_b < 0.6, met, 1) for met in (met_a, met_b))
        held = a * met_b * self.workload.a.entry_bytes + b * met_a * self.workload.b.entry_bytes
        return (held + 8 * rows * met_a * met_b) * HELD_COPIES

    def is_dense(self, room: Any, sparse_fits: Any) -> Any:
        """Whether the accumulator is."""
        if not self.workload.sparse:
            return np.True_
        better = prefers_dense(self.task.products, self.task.cells) | np.logical_not(sparse_fits)
        return better & (self.task.cells * self.setting.cell_bytes <= room)

    @functools.cached_property
    def dense(self) -> Any:
        return self.is_dense(self.room, self.held <= self.room)

    @property
    def spills(self) -> Any:
        """How often a sparse sum is full, and is written to start afresh."""
        return np.where(self.dense, 0, np.ceil(self.held / np.maximum(self.room, 1)) - 1)

    @property
    def fits(self) -> Any:
        if self.workload.sparse:
            return self.sides <= self.budget.room / 2
        return self.task.cells * self.setting.cell_bytes * UNEVEN**2 <= self.room - self.sides

    @property
    def excess(self) -> Any:
        """How many times it takes the memory that would make it as fast."""
        if self.workload.sparse or not self.workload.query.selects:
            return 0.0
        return self.task.cells * self.setting.cell_bytes / _AMPLE_BYTES

    @property
    def takes_all_room(self) -> bool:
        """Whether some stage of the job uses what room there is, up to a few times the operands."""
        return self.workload.query.selects or any(self.retiled)

    def share_bytes(self, a_entries: Any, b_entries: Any) -> Any:
        """At most, for panels of so many entries."""
        scheme, a, b = self.setting.scheme, self.workload.a, self.workload.b
        of_a, of_b = a_entries * scheme.weight_a, b_entries * scheme.weight_b
        return (of_a * a.entry_bytes + of_b * b.entry_bytes + 32 * a.height) / scheme.k_p

    @property
    def largest_accumulator(self) -> Any:
        task, cell_bytes = self.task, self.setting.cell_bytes
        if not self.workload.sparse:
            return task.cells * cell_bytes
        # A dense one is chosen only if it has fewer cells than products, or is needed.
        sparse = HELD_COPIES * self.share_bytes(task.a_entries, task.b_entries)
        return max(sparse, min(task.cells, task.products) * cell_bytes)

    @property
    def peak(self) -> int:
        """The most that a worker takes, the process included, if no task is larger than this."""
        task, workload = self.task, self.workload
        shares = HELD_COPIES * self.share_bytes(task.a_entries, task.b_entries) * self.holds_shares
        needed = min(self.largest_accumulator, self.room) + min(shares, self.room)
        if self.takes_all_room:
            operands = self.share_bytes(workload.a.entries, workload.b.entries)
            needed = max(needed, 8 * operands + 32 * workload.answer_entries)
        return int(self.budget.worker_bytes(min(needed + self.sides, self.budget.room)))
