"""A simulated cluster and clock, around the engine's real state machine and rounds."""

from __future__ import annotations

import bisect
import collections
import dataclasses
import functools
import heapq
import itertools
import math
import random
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from gcepc_dask import Scheme, settings
from gcepc_dask.cluster.round import Attempt, Round
from gcepc_dask.cluster.state_machine import Action, StateMachine
from gcepc_dask.coding.code import code_of
from gcepc_dask.coding.decoder import Accuracy
from simulation_costs import LoopCosts, TaskCosts

T = TypeVar("T")

BACKUP_AFTER, BACKUP_SLOWNESS = 0.5, 3.0


@dataclasses.dataclass(frozen=True)
class Policy:
    """A way to run a tile: as `bands` rounds of `scheme`, and one task that sums or decodes."""

    name: str
    scheme: Scheme
    bands: int = 1
    deadlines: bool = True
    """Whether the work of a late worker is sent again."""
    backups: bool = False
    """Whether slow tasks are copied by Cubed's rule."""


@dataclasses.dataclass(frozen=True)
class Run:
    seconds: float
    """Simulated, until the last tile is written."""
    sent: int
    """Tasks and probes."""
    machine_seconds: float
    """Real CPU time, spent in the state machine."""


@dataclasses.dataclass(eq=False)
class _Piece:
    """Work that must be done once. With a backup, two rounds race for it."""

    stage: str
    scheme: Scheme
    seconds: float
    then: Callable[[], None]
    done: bool = False
    backed_up: bool = False


class _Backups:
    """Cubed's rule for a stage: once half its tasks are done, copy any that takes 3 medians."""

    def __init__(self, tasks: int) -> None:
        self._enough = math.ceil(BACKUP_AFTER * tasks)
        self._durations: list[float] = []
        self._started: collections.deque[tuple[float, _Piece]] = collections.deque()

    def started(self, piece: _Piece, now: float) -> None:
        self._started.append((now, piece))

    def finished(self, seconds: float) -> None:
        bisect.insort(self._durations, seconds)

    def next_time(self) -> float:
        while self._started and (self._started[0][1].done or self._started[0][1].backed_up):
            self._started.popleft()
        if not self._started or len(self._durations) < self._enough:
            return math.inf
        return self._started[0][0] + BACKUP_SLOWNESS * self._durations[len(self._durations) // 2]

    def overdue(self, now: float) -> Iterator[_Piece]:
        while self.next_time() <= now:
            piece = self._started[0][1]
            piece.backed_up = True
            yield piece


class Simulation:
    """One product of a tile for each worker, on workers of one thread.

    A task takes its measured time, times a Pareto factor of shape `tail`; an infinite shape
    means no delays. The client sends one task at a time, and hears nothing meanwhile.
    """

    def __init__(
        self,
        policy: Policy,
        workers: int,
        costs: TaskCosts,
        loop: LoopCosts,
        tail: float,
        seed: int,
    ) -> None:
        self._policy, self._costs, self._loop, self._tail = policy, costs, loop, tail
        self._random = random.Random(seed)
        self._machine = StateMachine(settings.seconds("patience") if policy.deadlines else math.inf)
        self._free_at = dict.fromkeys(map(str, range(workers)), 0.0)
        self._answers: list[tuple[float, int, Attempt]] = []
        self._tiles_left = workers
        stages = {"product": workers * policy.bands, "decode": workers} if policy.backups else {}
        self._backups = {stage: _Backups(tasks) for stage, tasks in stages.items()}
        self._now = self._machine_seconds = 0.0
        self._sent = 0

    def run(self) -> Run:
        machine = self._machine
        # The cluster is warm: its workers have been admitted before the clock starts.
        machine.set_workers(dict.fromkeys(self._free_at, 1), 0.0)
        for action in machine.step(0.0):
            machine.answered(action.subject, None, 0.0)
        machine.feed(itertools.chain.from_iterable(self._tile() for _ in self._free_at))
        while True:
            while actions := self._clocked(machine.step, self._now):
                for action in actions:
                    self._act(action)
                if not self._tiles_left:
                    return Run(self._now, self._sent, self._machine_seconds)
            self._wait()

    def _clocked(self, method: Callable[..., T], *arguments: Any) -> T:
        began = time.process_time()
        result = method(*arguments)
        self._machine_seconds += time.process_time() - began
        return result

    def _tile(self) -> Iterator[Round]:
        policy, awaited = self._policy, self._policy.bands

        def written() -> None:
            self._tiles_left -= 1

        def band_done() -> None:
            nonlocal awaited
            awaited -= 1
            if not awaited:
                copies = Scheme(groups=policy.scheme.stragglers + 1)
                self._open(_Piece("decode", copies, self._costs.decoding, written))

        for _ in range(policy.bands):
            yield self._round(_Piece("product", policy.scheme, self._costs.product, band_done))

    def _open(self, piece: _Piece) -> None:
        self._machine.add(self._clocked(self._round, piece))

    def _round(self, piece: _Piece) -> Round:
        start, done = functools.partial(self._start, piece), functools.partial(self._done, piece)
        return Round(piece.stage, code_of(piece.scheme), Accuracy(), piece.seconds, start, done)

    def _start(self, piece: _Piece, attempt: Attempt) -> float:
        if self._backups:
            self._backups[piece.stage].started(piece, attempt.sent)
        return piece.seconds * self._random.paretovariate(self._tail)

    def _done(self, piece: _Piece, decoding: Any, durations: list[float]) -> None:
        if not piece.done:
            piece.done = True
            if self._backups:
                self._backups[piece.stage].finished(durations[0])
            piece.then()

    def _act(self, action: Action) -> None:
        subject = action.subject
        if action.kind == "decoded":
            slots = subject.decoding.slots
            subject.done(subject.decoding, [subject.answers[slot].result for slot in slots])
        elif action.kind in ("send", "probe"):
            self._sent += 1
            self._now += self._loop.per_task
            # A withdrawn task keeps its thread to the end, so the probe queues behind it.
            start = max(self._now, self._free_at[subject.worker])
            end = start + (subject.round.task(subject) if subject.round else 0.0)
            self._free_at[subject.worker] = end
            heapq.heappush(self._answers, (end + self._loop.round_trip, self._sent, subject))

    def _wait(self) -> None:
        """Move the clock to the next answer, deadline or backup, and pass on all that is due."""
        times = [
            self._answers[0][0] if self._answers else None,
            self._machine.next_time,
            *(rule.next_time() for rule in self._backups.values()),
        ]
        now = self._now = max(self._now, min(t for t in times if t is not None))
        assert math.isfinite(now), "the machine waits for nothing, and the product is unfinished"
        while self._answers and self._answers[0][0] <= now:
            attempt = heapq.heappop(self._answers)[2]
            self._clocked(self._machine.answered, attempt, now - attempt.sent, now)
        for rule in self._backups.values():
            for piece in rule.overdue(now):
                self._open(piece)
