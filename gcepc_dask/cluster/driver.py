"""The loop: it carries out the machine's actions on a Dask cluster, and feeds it what happens."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import dask
from dask.delayed import Delayed
from distributed import Client, Future, span

from gcepc_storage.errors import ClusterError
from gcepc_storage.location import Location

from .. import settings
from ..planning.workload import Resources
from .link import Event, Link, surfaced
from .membership import Membership
from .nodes import bare_node, node
from .record import Record
from .round import PRODUCTS, Attempt, Round, plain_round
from .state_machine import Action, StateMachine

_LONGEST_SLEEP = 0.25


@dataclasses.dataclass(eq=False)
class _Unplaced:
    future: Future
    take: Callable[[Any], None]


class Driver:
    """A context manager that runs rounds on `client`, whose workers must see `paths`."""

    def __init__(self, client: Client, record: Record, paths: Sequence[Location] = ()) -> None:
        self.client, self.record = client, record
        self.machine = StateMachine(settings.seconds("patience"))
        self.membership = Membership(self.machine, paths)
        self.stragglers = 0
        self.log_decodes = True
        self._wait = settings.seconds("wait")
        self._alive = record.now()
        record.late = self.machine.late

    def __enter__(self) -> Driver:
        self._check_client()
        self.membership.connect(self.client)
        self._link = Link(self.client)
        return self

    def __exit__(self, *exception: Any) -> None:
        self._link.close()
        self.record.name_stragglers(self.machine.unheard())

    def resources(self, memory: int | None) -> Resources:
        """The cluster as it is, once it has a worker. `memory` replaces the workers' limits."""
        self.run_until(lambda: bool(self.membership.workers))
        return self.membership.resources(memory)

    def start(self, stragglers: int, lanes: int) -> None:
        """Wait until the workers have shown that they can do the job."""
        self.stragglers = stragglers
        self.set_lanes(lanes)
        self.run_until(lambda: bool(self.machine.workers(admitted=True)))
        first = self.record.now()
        self.run_until(lambda: self.membership.ready(stragglers, self.record.now() - first), 0.05)
        self.membership.remember(self.client)

    def set_lanes(self, lanes: int) -> None:
        self.membership.set_lanes(lanes, self.record.now())

    def run(self, rounds: Iterable[Round]) -> None:
        """Finish these rounds, and those that they add to the machine."""
        self.machine.feed(rounds)
        try:
            self.run_until(lambda: self.machine.finished)
        except BaseException:
            self.machine.abandon(self.record.now())
            raise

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
        with span("gcepc", stage):
            futures = self.client.compute(list(tasks), workers=sound, allow_other_workers=True)
        for future in futures:
            self._link.watch(_Unplaced(future, take), future)
        self.run_until(lambda: self.record.steps_done == len(tasks))

    def run_until(self, condition: Callable[[], bool], every: float = _LONGEST_SLEEP) -> None:
        """Turn the loop until `condition`, which is asked after each event and `every` so often."""
        self._alive = max(self._alive, self.record.now() - _LONGEST_SLEEP)
        self.turn(0)
        while not condition():
            due, now = self.machine.next_time, self.record.now()
            self.turn(every if due is None else min(every, due - now))
            if self.record.now() - self._alive > self._wait + 2 * _LONGEST_SLEEP:
                raise ClusterError(
                    f"No worker has been running for {self._wait:g} s: they are dead, frozen or "
                    "paused, or the scheduler is out of reach. Bring workers back and run the "
                    "same call again, or wait longer with the Dask setting gcepc.wait (--wait)."
                )

    def turn(self, timeout: float) -> None:
        """Wait up to `timeout` for events, and do all that follows from them."""
        for event in self._link.events(timeout):
            self._hear(event)
        self._check_client()
        while actions := self.machine.step(self.record.now()):
            self._submit([action for action in actions if action.kind in _SUBMITTED])
            for action in actions:
                self._act(action)
        if self.record.watcher:
            coded = (round_ for round_ in self.machine.open if round_.stage == PRODUCTS)
            self.record.coded = next(coded, self.record.coded)
            self.record.show()

    def log(self, action: str, **details: Any) -> None:
        self._link.log({"action": action, **details})

    def _check_client(self) -> None:
        if self.client.status in ("closing", "closed"):
            raise ClusterError(
                "The Dask client is closed, or has lost its scheduler. Connect again and run the "
                "same call."
            )

    def _hear(self, event: Event) -> None:
        now = self.record.now()
        if event.kind == "workers":
            for name in event.subject:
                self.record.workers.setdefault(name, collections.Counter())
            if self.membership.update(event.subject, now):
                self._alive = now
            return
        if isinstance(event.subject, _Unplaced):
            self._hear_unplaced(event)
            return
        attempt: Attempt = event.subject
        self._link.release(attempt)
        self.membership.hear(event)
        if event.kind == "answered":
            self._alive = now
            self.machine.answered(attempt, event.value, now)
        elif event.kind == "failed":
            self.machine.failed(attempt, event.value, now)
            if attempt.round:
                self.membership.suspect(attempt.worker, now)
        else:
            self.machine.lost(attempt, now)

    def _hear_unplaced(self, event: Event) -> None:
        future = event.subject.future
        if event.kind == "answered":
            self._link.release(event.subject)
            self.record.steps_done += 1
            event.subject.take(event.value)
        elif event.kind == "lost" and future.status not in ("error", "cancelled"):
            self._link.watch(event.subject, future)
        else:
            cause = event.value or RuntimeError("it was cancelled, or it killed its workers")
            raise surfaced(cause, "Computing a chunk of the Dask array failed")

    def _submit(self, actions: list[Action]) -> None:
        by_stage: dict[str, dict[Attempt, Delayed]] = {}
        for action in actions:
            attempt: Attempt = action.subject
            if attempt.ended is not None:
                continue
            # Everything that a task builds is private to its worker, and pinned there.
            with dask.annotate(workers=[attempt.worker], allow_other_workers=False):
                if attempt.round:
                    stage, task = attempt.round.stage, attempt.round.task(attempt)
                elif action.kind == "handshake":
                    stage, task = "probe", bare_node("greet", self.membership.handshake)
                    self.membership.pending.add(attempt)
                else:
                    stage, task = "probe", bare_node("probe", os.getpid)
            by_stage.setdefault(stage, {})[attempt] = task
        for stage, tasks in by_stage.items():
            with span("gcepc", stage), _large_graphs():
                futures = self.client.compute(list(tasks.values()), optimize_graph=False)
            for attempt, future in zip(tasks, futures, strict=True):
                self._link.watch(attempt, future)

    def _act(self, action: Action) -> None:
        subject = action.subject
        if action.kind == "withdraw":
            self._link.release(subject)
        elif action.kind == "ended":
            self.record.ended(subject)
            if subject.outcome == "unused" and subject.round.unused:
                subject.round.unused(subject.result)
            if subject.outcome == "failed":
                self.log("retry", worker=subject.worker, error=type(subject.result).__name__)
            else:
                subject.result = None
        elif action.kind == "decoded":
            if subject.stage == PRODUCTS:
                entry = self.record.decoded(subject)
                if self.log_decodes:
                    self.log("decode", **entry)
            responses = [subject.answers[slot].result for slot in subject.decoding.slots]
            subject.done(subject.decoding, responses)
        elif action.kind in ("late", "lost"):
            # A first handshake is slow whenever a worker has to load the kernels.
            if action.kind == "lost" or subject in self.machine.workers(admitted=True):
                self.record.stragglers[subject] = action.kind
            self.log(f"worker-{action.kind}", worker=subject)
        elif action.kind == "fatal":
            raise _fatal(subject)


_SUBMITTED = ("send", "handshake", "probe")


@contextlib.contextmanager
def _large_graphs() -> Iterator[None]:
    """Let a task carry a block of vectors without Dask's advice to scatter it, which can block."""
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
        yield


def _fatal(attempt: Attempt) -> BaseException:
    assert attempt.round is not None
    stage = attempt.round.stage
    if attempt.outcome == "failed":
        return surfaced(attempt.result, f"A {stage} task failed on every try")
    return ClusterError(
        f"{attempt.round.deaths} workers died or were restarted while they ran the same {stage} "
        "task. Look in their logs; if they ran out of memory, lower memory (--memory)."
    )
