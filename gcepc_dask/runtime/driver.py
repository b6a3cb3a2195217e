"""The loop: it carries out the machine's actions on a Dask cluster, and feeds it what happens."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import functools
import os
import uuid
import weakref
from collections.abc import Callable, Iterable, Iterator, MutableMapping, Sequence
from typing import Any

import dask
from dask.delayed import Delayed, delayed
from distributed import Client, Future, span
from distributed.system import MEMORY_LIMIT

from gcepc_storage.errors import ClusterError, GcepcError
from gcepc_storage.location import Location

from .. import settings
from ..planning.workload import Resources
from .greeting import complaint, greeting
from .link import Event, Link
from .machine import Action, Machine
from .record import Record
from .round import Attempt, Round, plain_round
from .worker import guarded

PRODUCTS = "product"
"""The stage whose rounds are coded."""

# Work starts when all but the stragglers have greeted; or this long after the first one did.
_GREETING_GRACE = 1.0
# A worker that no call has met gets a moment in any case, to say that it lacks the package.
_NEWCOMER_GRACE = 0.25
_LONGEST_SLEEP = 0.25

# For each client, the workers that its calls have met, and whether each passed a greeting. One
# that did is greeted again only if a task fails there, which spares every call a round trip.
_acquaintances: MutableMapping[Client, dict[tuple[str, str], bool]] = weakref.WeakKeyDictionary()


def node(name: str, function: Callable[..., Any], *inputs: Any) -> Delayed:
    """A Dask task with a readable, unique name.

    Arguments that are not tasks belong in a `functools.partial`, where Dask neither searches nor
    hashes them.
    """
    return bare_node(name, functools.partial(guarded, function), *inputs)


def bare_node(name: str, function: Callable[..., Any], *inputs: Any) -> Delayed:
    """The same, for a task whose errors Dask itself must see."""
    key = f"gcepc-{name}-{uuid.uuid4().hex}"
    task: Delayed = delayed(function, name=f"call-{key}", pure=False)(*inputs, dask_key_name=key)
    return task


@dataclasses.dataclass(eq=False)
class _Unplaced:
    future: Future
    take: Callable[[Any], None]


class Driver:
    """A context manager that runs rounds on `client`, whose workers must see `paths`."""

    def __init__(self, client: Client, record: Record, paths: Sequence[Location] = ()) -> None:
        self.client, self.record = client, record
        self.machine = Machine(settings.seconds("patience"))
        self.members: dict[str, dict[str, Any]] = {}
        self.stragglers = 0
        self.log_decodes = True
        self._wait = settings.seconds("wait")
        self._greeting = greeting(paths)
        self._most_lanes: int | None = None
        self._greetings: set[Attempt] = set()
        self._refusals: collections.Counter[str] = collections.Counter()
        self._alive = record.now()
        self._acquaintances: dict[tuple[str, str], bool] = {}
        self._greeted: set[str] = set()
        record.late = self.machine.late

    def __enter__(self) -> Driver:
        self._check_client()
        if self.client not in _acquaintances:
            answer = self.client.run_on_scheduler(greeting([], load_kernels=False))
            if error := complaint("The scheduler", answer):
                raise error
        self._acquaintances = _acquaintances.setdefault(self.client, {})
        self._link = Link(self.client)
        return self

    def __exit__(self, *exception: Any) -> None:
        self._link.close()
        self.record.name_stragglers(self.machine.unheard())

    def resources(self, memory: int | None) -> Resources:
        """The cluster as it is, once it has a worker. `memory` replaces the workers' limits."""
        self.run_until(lambda: bool(self.members))
        workers = self.members.values()
        if memory is None:
            sharing = collections.Counter(worker["host"] for worker in workers)
            limits = (w["memory_limit"] or MEMORY_LIMIT // sharing[w["host"]] for w in workers)
            memory = int(min(limits) * settings.fraction("memory-fraction"))
        return Resources(len(workers), min(worker["nthreads"] for worker in workers), memory)

    def start(self, stragglers: int, lanes: int) -> None:
        """Wait until the workers have shown that they can do the job."""
        self.stragglers = stragglers
        self.set_lanes(lanes)
        self.run_until(lambda: bool(self.machine.workers(greeted=True)))
        first = self.record.now()

        def ready() -> bool:
            silent, waited = self.machine.workers(greeted=False), self.record.now() - first
            if len(silent) > stragglers:
                return waited > _GREETING_GRACE
            met = self._acquaintances.keys() >= set(map(self._identity, silent))
            return met or waited > _NEWCOMER_GRACE

        self.run_until(ready, every=0.05)
        met = {
            key: self._acquaintances.get(key, False) for key in map(self._identity, self.members)
        }
        self._acquaintances = _acquaintances[self.client] = met

    def _identity(self, name: str) -> tuple[str, str]:
        """Tells a worker from the one that restarts at its address: each has its own folder."""
        return name, self.members.get(name, {}).get("local_directory", "")

    def set_lanes(self, lanes: int) -> None:
        self._most_lanes = lanes
        self._tell_members()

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
        sound = self.machine.workers(greeted=True)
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

    def _tell_members(self) -> None:
        if self._most_lanes:
            lanes = {name: min(w["nthreads"], self._most_lanes) for name, w in self.members.items()}
            known = {name for name in lanes if self._acquaintances.get(self._identity(name))}
            self.machine.set_workers(lanes, self.record.now(), known)

    def _hear(self, event: Event) -> None:
        now = self.record.now()
        if event.kind == "workers":
            self._hear_members(event.subject, now)
            return
        if isinstance(event.subject, _Unplaced):
            self._hear_unplaced(event)
            return
        attempt: Attempt = event.subject
        self._link.release(attempt)
        if attempt in self._greetings:
            self._greetings.remove(attempt)
            self._hear_greeting(event)
        if event.kind == "answered":
            self._alive = now
            self.machine.answered(attempt, event.value, now)
        elif event.kind == "failed":
            self.machine.failed(attempt, event.value, now)
            if attempt.round and attempt.worker not in self._greeted:
                # The cause may be a path that it cannot see, which a greeting will name.
                self.machine.doubt(attempt.worker, now)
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
            raise _surfaced(cause, "Computing a chunk of the Dask array failed")

    def _hear_greeting(self, event: Event) -> None:
        name = event.subject.worker
        if event.kind == "answered" and (error := complaint(f"Worker {name}", event.value)):
            raise error
        if event.kind == "answered":
            self._greeted.add(name)
            self._acquaintances[self._identity(name)] = True
        if event.kind == "failed":
            self._refusals[name] += 1
            if self._refusals[name] > 2:
                raise _surfaced(event.value, f"Worker {name} cannot start on the job")

    def _hear_members(self, members: dict[str, dict[str, Any]], now: float) -> None:
        for name, worker in members.items():
            self.record.workers.setdefault(name, collections.Counter())
            before = self.members.get(name, {}).get("last_seen")
            if worker["status"] == "running" and worker["last_seen"] != before:
                self._alive = now
        changed = members.keys() != self.members.keys()
        self.members = members
        if changed:
            self._tell_members()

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
                elif action.kind == "greet":
                    stage, task = "probe", bare_node("greet", self._greeting)
                    self._greetings.add(attempt)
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
            # A first greeting is slow whenever a worker has to load the kernels.
            if action.kind == "lost" or subject in self.machine.workers(greeted=True):
                self.record.stragglers[subject] = action.kind
            self.log(f"worker-{action.kind}", worker=subject)
        elif action.kind == "fatal":
            raise _fatal(subject)


_SUBMITTED = ("send", "greet", "probe")


@contextlib.contextmanager
def _large_graphs() -> Iterator[None]:
    """Let a task carry a block of vectors without Dask's advice to scatter it, which can block."""
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
        yield


def _fatal(attempt: Attempt) -> BaseException:
    assert attempt.round is not None
    stage = attempt.round.stage
    if attempt.outcome == "failed":
        return _surfaced(attempt.result, f"A {stage} task failed on every try")
    return ClusterError(
        f"{attempt.round.deaths} workers died or were restarted while they ran the same {stage} "
        "task. Look in their logs; if they ran out of memory, lower memory (--memory)."
    )


def _surfaced(error: BaseException, what: str) -> BaseException:
    """Our own errors as they are; others inside one of ours, with the original as the cause."""
    if isinstance(error, GcepcError):
        return error
    surfaced = ClusterError(f"{what}: {type(error).__name__}: {error}")
    surfaced.__cause__ = error
    return surfaced
