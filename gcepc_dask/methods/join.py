"""An earlier stage deals each panel of A its *bucket*: its entries, and the rows of B they meet.

So hypersparse operands beyond memory are read a bounded number of times, however many tiles.
"""

from __future__ import annotations

import collections
import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from gcepc_storage.store.stored_matrix import StoredMatrix

from ..planning import rates
from ..planning.budget import at_once_bytes
from ..planning.cost import Cost
from ..planning.memory import Memory
from ..planning.reading import Reading, byte_seconds, retiling_seconds
from ..planning.setting import Setting
from ..planning.tiling import Task, filled
from ..stages.retiling import LARGEST_SORT, edges_of
from ..stages.workers import Workers, bands
from ..worker import shuffle_tasks
from ..worker.bucket import Bucket
from ..worker.panel_sums import NoSums
from ..worker.shares import Share
from ..worker.shuffle_tasks import Spill, bucket_of
from .method import Assignment, Recipe
from .panels import Panels

# Buckets are cut by expected sizes, and should fit when they come out larger.
_MARGIN = 1.15


def _bucket_rows(task: Task) -> Any:
    """The rows in which the task's panel of A has an entry."""
    return filled(task.a_entries, float(max(1, task.setting.workload.a.height)))


def _bucket_bytes(task: Task) -> tuple[Any, Any]:
    """Of A and of B."""
    workload, offsets = task.setting.workload, 8 * _bucket_rows(task)
    a, b = workload.a, workload.b
    # Weighted by B's entries, a row of A has this many entries in the panel.
    met = workload.products / max(1, b.entries) * task.a_entries / max(1, a.entries)
    b_entries = -b.entries * np.expm1(-met)
    return task.a_entries * a.entry_bytes + offsets, b_entries * b.entry_bytes + offsets


class JoinMemory(Memory):
    holds_shares = False
    spills = 0
    takes_all_room = True

    @functools.cached_property
    def held(self) -> Any:
        return at_once_bytes(*_bucket_bytes(self.task)) * _MARGIN

    @property
    def fits(self) -> Any:
        short = _bucket_rows(self.task) * _MARGIN <= (self.setting.summation.rows_per_sum or np.inf)
        return short & (self.held <= self.at_once_room(self.room)) & super().fits


class JoinCost(Cost):
    @functools.cached_property
    def reads(self) -> list[Reading]:
        tiling, sizes, found = self.tiling, _bucket_bytes(self.task), []
        spills = 1 + tiling.m * sum(sizes) / (self.setting.budget.room / 2)
        for operand, size in zip((self.a, self.b), sizes, strict=True):
            filtering = size / operand.entry_bytes * rates.FILTER_ENTRY * (tiling.n > 1)
            each = size * byte_seconds(operand) + spills * rates.READ_PIECE + filtering
            nbytes = operand.entries * operand.entry_bytes + tiling.tasks * size
            found.append(Reading(tiling.tasks * each, nbytes, retiled=operand.column_major))
        return found

    @functools.cached_property
    def preparing(self) -> Any:
        rate = byte_seconds(self.a, self.b)
        once = sum(
            (x.entries * x.entry_bytes + 16.0 * x.height) * rate
            + x.column_major * retiling_seconds(x, 1)
            for x in ([self.a] if self.workload.gram else [self.a, self.b])
        )
        dealt = self.tiling.m * sum(_bucket_bytes(self.task))
        dealing = dealt * (rates.JOIN_BYTE + max(rate, rates.WRITE_BYTE))
        return once + dealing + self.a.entries * rates.JOIN_ENTRY + 8 * rates.TASK_LATENCY

    def reading(self) -> Any:
        return super().reading() + self.preparing


class Join(Panels):
    name = "join"
    memory_model = JoinMemory
    cost_model = JoinCost
    takes_bands = False
    # A bucket serves a whole row of tiles.
    mirrors = False

    @classmethod
    def suits(cls, setting: Setting) -> bool:
        workload = setting.workload
        return setting.undivided and workload.sparse and not workload.query.metric.fills_zeros

    def prepare(self, workers: Workers, tiles: Iterable[tuple[int, int]]) -> None:
        self.retile(workers, [[self.operands.a.whole[1]], [self.operands.b.whole[1]]])
        self._edges = edges_of(self.layout.a_panels, self.layout.workload.a.width)
        self._unread = collections.Counter(self._bucket_number(i) for i, _ in tiles)
        """For each bucket, the tiles that have yet to read it."""
        self._spills = self._deal(workers)
        copies = zip((self.operands.a, self.operands.b), self.layout.retiled, strict=True)
        for copy, retiled in copies:
            for tile in copy.tiles if retiled and isinstance(copy, StoredMatrix) else ():
                self.scratch.discard(tile.name)

    def _deal(self, workers: Workers) -> list[Spill]:
        a, b, budget = self.operands.a, self.operands.b, workers.budget
        limit = min(budget.room // 2 + budget.slab, LARGEST_SORT // 2)

        def task(rows: range) -> Callable[[], list[Spill]]:
            left, right = (Share.window(x.crop(rows, x.whole[1])).rows(rows) for x in (a, b))
            arguments = left, left if a is b else right, self._edges, self.scratch
            return functools.partial(shuffle_tasks.join, *arguments, limit // 3, limit)

        found: list[Spill] = []
        workers.map("join", [task(rows) for rows, _ in bands(a, workers.task_count)], found.extend)
        return found

    def _bucket_number(self, i: int) -> int:
        return int(np.searchsorted(self._edges, self.layout.a_panels[i].start))

    def _buckets(self, i: int) -> list[Bucket]:
        """Of A and of B; or none, if no entries meet."""
        found = (bucket_of(self._spills, self._bucket_number(i), side) for side in (0, 1))
        return list(filter(None, found))

    def is_dense(self, i: int, j: int) -> bool:
        memory, room = self.layout.memory_of(i, j), self.layout.room
        held = at_once_bytes(*(bucket.window_bytes(*bucket.whole) for bucket in self._buckets(i)))
        return bool(memory.is_dense(room, sparse_fits=held <= memory.at_once_room(room)))

    def recipe(self, assignment: Assignment) -> Recipe:
        if not (buckets := self._buckets(assignment.i)):
            return Recipe(functools.partial(NoSums, self.arithmetic))
        a, b = dataclasses.replace(self.operands, a=buckets[0], b=buckets[1]).prepared()
        return self.recipe_for(assignment._replace(band=a.whole[0]), a, b, gram=False)

    def spent(self, i: int) -> list[StoredMatrix]:
        own = self._bucket_number(i)
        self._unread[own] -= 1
        if self._unread[own]:
            return []
        awaited = list(+self._unread)
        return [
            matrix
            for spill in self._spills
            if spill.counts[own, 0] and not spill.counts[awaited, 0].any()
            for matrix in spill.matrices
        ]
