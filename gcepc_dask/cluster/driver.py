"""The loop: it carries out the machine's actions through a link, and feeds it what happens."""

from __future__ import annotations

import collections
import dataclasses
import functools
import math
import os
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import dask.config
from dask.delayed import Delayed
from dask.utils import parse_timedelta

from gcepc_storage.errors import ClusterError
from gcepc_storage.places.location import Location

from .. import settings
from ..planning.workload import Resources
from ..worker.context import Withdrawn
from .handshake import handshake
from .link import Event, Link, surfaced
from .membership import Membership
from .nodes import bare_node, node
from .record import Record
from .round import PRODUCTS, Attempt, Round, plain_round
from .state_machine import Action, StateMachine
from .stragglers import Stragglers

_LONGEST_SLEEP = 0.25
# The most seconds that the end of a run waits to tell a frozen worker from a busy one.
_LONGEST_DOUBT = 1.5
# A shorter task is over before a message could stop it.
_WORTH_CUTTING_SHORT = 0.004


@dataclasses.dataclass(eq=False)
class _Unplaced:
    take: Callable[[Any], None]


class Driver:
    """Runs rounds through `link`."""

    def __init__(self, link: Link, record: Record) -> None:
        self.link, self.record = link, record
        self.machine = StateMachine(settings.seconds("patience"))
        self.membership = Membership(self.machine, link.known)
        self.stragglers = 0
        self.log_decodes = True
        self._health = Stragglers(self.machine)
        self._wait = settings.seconds("wait")
        self._alive = record.now()
        self._held = 0
        self._task_seconds: float | None = None
        self._target_seconds = parse_timedelta(
            dask.config.get("distributed.adaptive.target-duration", "5s")
        )
        record.late = self.machine.late

    def close(self) -> None:
        """Name the stragglers in the record."""
        record, health = self.record, self._health
        deadline = record.now() + _LONGEST_DOUBT
        while health.undecided(record.now()) and record.now() < deadline:
            for event in self.link.events(0.02):
                if event.kind == "workers":
                    health.listed(event.subject, record.now())
                elif event.kind == "answered" and isinstance(event.subject, Attempt):
                    health.answered(event.subject.worker, record.now())
        record.stragglers |= health.verdicts(record.now())
        record.silences |= health.silences()
        record.silent = {}

    def resources(self, memory: int | None, least: int | None = None, needed: int = 1) -> Resources:
        """The cluster, once it has `least` workers; `memory` replaces their limits.

        One that has none yet is given the time to start the `needed` number.
        """
        self.run_until(lambda: self.membership.listed)
        count = least or (1 if self.membership.workers else needed)
        deadline = self.record.now() + self._wait
        self._held = self.link.wanted = count
        stage = self.record.stage
        while (found := len(self.membership.workers)) < count:
            if self.record.now() > deadline:
                raise _too_few(found, count, bool(least), self._wait)
            if self.record.stage == stage:
                self.record.begin_stage("waiting for workers", count)
            self.record.steps_done = found
            self.turn(_LONGEST_SLEEP)
        if self.record.stage != stage:
            self.record.begin_stage(stage)
        # The plan will count on them all, so an adaptive cluster should not take any away.
        self._held = self.link.wanted = found
        return self.membership.resources(memory)

    def start(self, stragglers: int, lanes: int, paths: Sequence[Location] = ()) -> None:
        """Wait until the workers have shown that they can do the job, and see `paths`."""
        self.membership.handshake = handshake(paths)
        self.stragglers = stragglers
        self.set_lanes(lanes)
        self.run_until(lambda: bool(self.machine.workers(admitted=True)))
        first = self.record.now()
        self.run_until(lambda: self.membership.ready(stragglers, self.record.now() - first), 0.05)
        self.membership.remember()

    def set_lanes(self, lanes: int) -> None:
        self.membership.set_lanes(lanes, self.record.now())

    def run(self, rounds: Iterable[Round]) -> None:
        """Finish these rounds, and those that they add to the machine."""
        self.machine.feed(rounds)
        self._task_seconds = None
        try:
            self.run_until(lambda: self.machine.finished)
        except BaseException:
            self.machine.abandon(self.record.now())
            raise
        finally:
            self.link.wanted = self._held

    def map(
        self,
        stage: str,
        tasks: Sequence[Callable[[], Any]],
        take: Callable[[Any], None],
        seconds: float = 1.0,
    ) -> None:
        """Call `take` with the result of each of `tasks`, in the order in which they finish."""

        def done(result: Any) -> None:
            self.record.steps_done += 1
            take(result)

        def build(task: Callable[[], Any], attempt: Attempt) -> Delayed:
            return node(stage, task)

        self.record.begin_stage(stage, len(tasks))
        self.run(
            plain_round(stage, self.stragglers, seconds, functools.partial(build, task), done)
            for task in tasks
        )

    def compute(self, stage: str, tasks: Sequence[Delayed], take: Callable[[Any], None]) -> None:
        """As `map`, for tasks that depend on each other. Dask places and recovers them."""
        self.record.begin_stage(stage, len(tasks))
        sound = self.machine.workers(admitted=True)
        self.link.compute(stage, {_Unplaced(take): task for task in tasks}, sound)
        self.run_until(lambda: self.record.steps_done == len(tasks))

    def run_until(self, condition: Callable[[], bool], every: float = _LONGEST_SLEEP) -> None:
        """Turn the loop until `condition`, which is asked after each event and `every` so often."""
        self._alive = max(self._alive, self.record.now() - _LONGEST_SLEEP)
        self.turn(0)
        while not condition():
            due, now = self.machine.next_time, self.record.now()
            self.turn(every if due is None else min(every, due - now))
            if self.record.now() - self._alive > self._wait + 2 * _LONGEST_SLEEP:
                raise _nobody(self._wait)

    def turn(self, timeout: float) -> None:
        """Wait up to `timeout` for events, and do all that follows from them."""
        for event in self.link.events(timeout):
            self._hear(event)
        self.link.check()
        while actions := self.machine.step(self.record.now()):
            self._submit([action for action in actions if action.kind in _SUBMITTED])
            for action in actions:
                self._act(action)
        if self.record.watcher:
            coded = (round_ for round_ in self.machine.open if round_.stage == PRODUCTS)
            self.record.coded = next(coded, self.record.coded)
            self.record.show()

    def log(self, action: str, **details: Any) -> None:
        self.link.log({"action": action, **details})

    def _workers_wanted(self) -> int:
        """As many as would finish the stage in the time that Dask's adaptive clusters aim at."""
        record, lanes = self.record, self.membership.lanes
        left = record.steps - record.steps_done if self.machine.open else 0
        seconds = self._task_seconds or record.now() - record.stage_began
        return max(self._held, math.ceil(left * min(1, seconds / self._target_seconds) / lanes))

    def _hear(self, event: Event) -> None:
        now = self.record.now()
        if event.kind == "workers":
            for name in event.subject:
                self.record.workers.setdefault(name, collections.Counter())
            if self.membership.update(event.subject, now):
                self._alive = now
            self._health.listed(event.subject, now)
            self.record.silent, self.record.names = self._health.silent, self.membership.names
            self.link.wanted = self._workers_wanted()
            return
        if isinstance(event.subject, _Unplaced):
            self._hear_unplaced(event)
            return
        attempt: Attempt = event.subject
        self.link.release(attempt)
        self.membership.hear(event)
        if event.kind == "answered":
            self._alive = now
            self._health.answered(attempt.worker, now)
            self.machine.answered(attempt, event.value, now)
        elif isinstance(event.value, Withdrawn) and attempt.round not in self.machine.open:
            self.machine.answered(attempt, None, now)
        elif event.kind == "failed":
            self.machine.failed(attempt, event.value, now)
            if attempt.round:
                self.membership.suspect(attempt.worker, now)
        else:
            self.machine.lost(attempt, now)

    def _hear_unplaced(self, event: Event) -> None:
        if event.kind != "answered":
            cause = event.value or RuntimeError("it was cancelled, or it killed its workers")
            raise surfaced(cause, "Computing a chunk of the Dask array failed")
        self.link.release(event.subject)
        self.record.steps_done += 1
        event.subject.take(event.value)

    def _submit(self, actions: list[Action]) -> None:
        by_stage: dict[str, dict[Attempt, Delayed]] = {}
        for action in actions:
            attempt: Attempt = action.subject
            if attempt.ended is not None:
                continue
            if attempt.round:
                stage, task = attempt.round.stage, attempt.round.task(attempt)
            elif action.kind == "handshake":
                stage, task = "probe", bare_node("greet", self.membership.handshake)
                self.membership.pending.add(attempt)
            else:
                stage, task = "probe", bare_node("probe", os.getpid)
            by_stage.setdefault(stage, {})[attempt] = task
        for stage, tasks in by_stage.items():
            self.link.submit(stage, tasks)

    def _act(self, action: Action) -> None:
        subject = action.subject
        if action.kind == "withdraw":
            self.link.release(subject)
        elif action.kind == "ended":
            self.record.ended(subject)
            self._health.ended(subject)
            if subject.outcome == "used" and subject.round.stage == self.record.stage:
                taken = subject.ended - subject.sent
                self._task_seconds = 0.8 * (self._task_seconds or taken) + 0.2 * taken
            if subject.outcome == "unused" and subject.round.unused:
                subject.round.unused(subject.result)
            if subject.outcome == "failed":
                self.log("retry", worker=subject.worker, error=type(subject.result).__name__)
            else:
                subject.result = None
        elif action.kind == "decoded":
            for attempt in subject.running if subject.seconds > _WORTH_CUTTING_SHORT else ():
                self.link.cut_short(attempt)
            if subject.stage == PRODUCTS:
                entry = self.record.decoded(subject)
                if self.log_decodes:
                    self.log("decode", **entry)
            responses = [subject.answers[slot].result for slot in subject.decoding.slots]
            subject.done(subject.decoding, responses)
        elif action.kind == "late":
            self.log("worker-late", worker=subject)
        elif action.kind in ("lost", "left"):
            # An idle worker that leaves is no straggler: adaptive clusters take those away.
            if action.kind == "lost":
                self._health.lost.add(subject)
            self.log("worker-lost", worker=subject)
        elif action.kind == "fatal":
            raise _fatal(subject)


_SUBMITTED = ("send", "handshake", "probe")


def _too_few(found: int, count: int, asked: bool, wait: float) -> ClusterError:
    if asked or found:
        why = "min_workers asks for" if asked else "the scheme or stragglers needs"
        return ClusterError(
            f"The cluster has {found} of the {count} workers that {why}, after {wait:g} s. Add "
            "workers or raise an adaptive cluster's maximum, ask for fewer, or wait longer with "
            "the Dask setting gcepc.wait (--wait)."
        )
    return _nobody(wait)


def _nobody(wait: float) -> ClusterError:
    return ClusterError(
        f"No worker has been running for {wait:g} s: they are dead, frozen or paused, or the "
        "scheduler is out of reach. Bring workers back and run the same call again, or wait "
        "longer with the Dask setting gcepc.wait (--wait)."
    )


def _fatal(attempt: Attempt) -> BaseException:
    assert attempt.round is not None
    stage = attempt.round.stage
    if attempt.outcome == "failed":
        return surfaced(attempt.result, f"A {stage} task failed on every try")
    return ClusterError(
        f"{attempt.round.deaths} workers died or were restarted while they ran the same {stage} "
        "task. Look in their logs; if they ran out of memory, lower memory (--memory)."
    )
