"""From a product's work to its seconds on the clock, on a healthy cluster."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from . import rates
from .cost import FAN_IN, Cost

# A task's length is lost at the end of a job: to uneven finishing, and to redoing a stalled one.
_TAIL = 0.15
_TAIL_WITH_STRAGGLERS = 0.25
# Of a round that is divided: how many pieces at most, and the part of its work that they may add.
_MOST_PIECES, _PIECES_ADD = 8, 0.5


class Clock:
    def __init__(self, cost: Cost) -> None:
        self.cost, self._tiling, self._setting = cost, cost.tiling, cost.setting
        self._terms = cost.tiling.bands * cost.setting.responses

    @functools.cached_property
    def _summing(self) -> Any:
        """The part of the work that is done after the products' own tasks."""
        both = self.cost.work["moving and decoding"] + self.cost.work["writing"]
        return np.where(self._tiling.direct, 0, both - self.cost.bytes_moved * rates.WRITE_BYTE)

    @functools.cached_property
    def task_seconds(self) -> Any:
        own = sum(self.cost.work.values()) - self._summing - self.cost.preparing
        return own / self._tiling.dask_tasks + rates.TASK_LATENCY

    @functools.cached_property
    def sum_seconds(self) -> Any:
        """Of the longest task that adds responses."""
        one = self._summing / self._tiling.tiles * np.minimum(1, FAN_IN / self._terms)
        last = np.where(self.cost.memory.dense, 0, self.cost.tile_entries * rates.SUM_ENTRY)
        return np.where(self._tiling.direct, 0, np.maximum(one, last) + rates.TASK_LATENCY)

    @property
    def pieces(self) -> Any:
        """How many parts of its band a round is worth dividing into."""
        cost, tiling = self.cost, self._tiling
        each = cost.response_seconds + rates.TASK_LATENCY
        sides = zip((cost.a, cost.b), (tiling.m, tiling.n), cost.reads, strict=False)
        for operand, panels, read in sides:
            # Any part of what is stored by columns takes a scan of the whole panel.
            entry = rates.FILTER_ENTRY + operand.entry_bytes * rates.READ_BYTE
            scans = operand.column_major & np.logical_not(read.retiled)
            each = each + scans * operand.entries / panels * entry
        return np.clip(_PIECES_ADD * self.task_seconds // each, 1, _MOST_PIECES)

    @property
    def _client_seconds(self) -> Any:
        """What the client and the scheduler spend on each task."""
        scheme = self._setting.scheme
        nodes = 2 * (scheme.group_size - scheme.group_threshold + 1) * self.cost.memory.holds_shares
        return rates.CLIENT_TASK + nodes * rates.CLIENT_NODE

    def _waves(self, lanes: int) -> Any:
        """The mean tasks that the busiest lane does. Those of half the length come last."""
        tasks, short = self._tiling.dask_tasks, self._tiling.on_diagonal * self.cost.memory.dense
        halves = np.maximum(np.ceil(tasks * (2 - short) / lanes - 1e-9), 1 + (short < 1))
        return np.where(short > 0, halves / (2 - short), np.ceil(tasks / lanes))

    @functools.cached_property
    def seconds(self) -> Any:
        setting, tiles, tasks = self._setting, self._tiling.tiles, self._tiling.dask_tasks
        lanes, task = setting.workers * setting.budget.lanes, self.task_seconds
        sums = np.ceil(np.log(np.maximum(self._terms, 2)) / np.log(FAN_IN)) * self.sum_seconds
        tail = (_TAIL_WITH_STRAGGLERS if setting.scheme.stragglers else _TAIL) * (1 - 1 / lanes)
        working = self._waves(lanes) * task + self._summing / lanes
        busy = np.maximum(working, tasks * self._client_seconds)
        ending = tail * task * (tasks > 1) + sums * np.where(tiles < lanes, 1 - tiles / lanes, 0.5)
        # A tile is what survives an interruption, and a task what a stall repeats.
        risk = 1 + 0.01 * np.maximum(0, task / 30 - 1)
        start = self.cost.preparing / lanes + np.minimum(tasks, lanes) * self._client_seconds
        return start + np.maximum(busy + ending, task + sums) * risk
