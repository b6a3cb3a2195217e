"""Which workers the cluster has, and which of them have shown that they can do the job."""

from __future__ import annotations

import collections
from typing import Any

from .. import settings
from ..planning.workload import Resources
from .handshake import handshake, handshake_error
from .link import Event, surfaced
from .local import memory_limit
from .round import Attempt
from .state_machine import StateMachine

# Work starts when all but the stragglers are admitted; or this long after the first one was.
_HANDSHAKE_GRACE = 1.0
# A worker that no call has met gets a moment in any case, to say that it lacks the package.
_NEWCOMER_GRACE = 0.25
_MOST_FAILED_HANDSHAKES = 2


class Membership:
    """Keeps `machine` told of the workers. It updates `known`."""

    def __init__(self, machine: StateMachine, known: dict[tuple[str, str], bool]) -> None:
        self.workers: dict[str, dict[str, Any]] = {}
        """What the scheduler says of each worker, by address."""
        self.names: dict[str, str] = {}
        """By address, the names that say more than it. Those of workers that have left stay."""
        self.listed = False
        """Whether the scheduler has been heard."""
        self.handshake = handshake([])
        self.pending: set[Attempt] = set()
        """The handshakes that are under way."""
        self._machine = machine
        self._most_lanes: int | None = None
        self._failures: collections.Counter[str] = collections.Counter()
        self._known = known
        self._passed: set[str] = set()

    @property
    def lanes(self) -> int:
        """The most tasks that a worker runs at once."""
        return self._most_lanes or 1

    def remember(self) -> None:
        """Leave the present workers, and no others, to the client's later calls."""
        met = set(map(self._identity, self.workers))
        for key in self._known.copy().keys() - met:
            self._known.pop(key, None)
        for key in met:
            self._known.setdefault(key, False)

    def resources(self, memory: int | None) -> Resources:
        """`memory` replaces the workers' limits."""
        workers = self.workers.values()
        if memory is None:
            sharing = collections.Counter(worker["host"] for worker in workers)
            limits = (w["memory_limit"] or memory_limit() // sharing[w["host"]] for w in workers)
            memory = int(min(limits) * settings.fraction("memory-fraction"))
        return Resources(len(workers), min(worker["nthreads"] for worker in workers), memory)

    def ready(self, stragglers: int, waited: float) -> bool:
        """Whether work may start, `waited` seconds after the first worker was admitted."""
        silent = self._machine.workers(admitted=False)
        if len(silent) > stragglers:
            return waited > _HANDSHAKE_GRACE
        return self._known.keys() >= set(map(self._identity, silent)) or waited > _NEWCOMER_GRACE

    def set_lanes(self, lanes: int, now: float) -> None:
        self._most_lanes = lanes
        self._tell_machine(now)

    def update(self, workers: dict[str, dict[str, Any]], now: float) -> bool:
        """Take the scheduler's list. Returns whether a running worker has been heard from."""
        before, self.workers, self.listed = self.workers, workers, True
        if workers.keys() != before.keys():
            self.names = self.names | {
                address: worker["name"]
                for address, worker in workers.items()
                if _is_telling(worker["name"], address)
            }
            self._tell_machine(now)
        beating = [
            name
            for name, w in workers.items()
            if w["last_seen"] != before.get(name, {}).get("last_seen")
        ]
        return any(workers[name]["status"] == "running" for name in beating)

    def hear(self, event: Event) -> None:
        """Note how an attempt ended, if it was a handshake; raise what it found wrong."""
        if event.subject not in self.pending:
            return
        self.pending.remove(event.subject)
        name = event.subject.worker
        title = f"Worker {self.names[name]} at {name}" if name in self.names else f"Worker {name}"
        if event.kind == "answered":
            if error := handshake_error(title, event.value):
                raise error
            self._passed.add(name)
            self._known[self._identity(name)] = True
        elif event.kind == "failed":
            self._failures[name] += 1
            if self._failures[name] > _MOST_FAILED_HANDSHAKES:
                raise surfaced(event.value, f"{title} cannot start on the job")

    def suspect(self, name: str, now: float) -> None:
        """A task failed there. The cause may be a path it cannot see, which a handshake names."""
        if name not in self._passed:
            self._machine.doubt(name, now)

    def _identity(self, name: str) -> tuple[str, str]:
        """Tells a worker from the one that restarts at its address: each has its own folder."""
        return name, self.workers.get(name, {}).get("local_directory", "")

    def _tell_machine(self, now: float) -> None:
        if self._most_lanes:
            lanes = {name: min(w["nthreads"], self._most_lanes) for name, w in self.workers.items()}
            known = {name for name in lanes if self._known.get(self._identity(name))}
            # With a thread to spare, a worker would start a queued task beyond its memory.
            queueing = {name for name, w in self.workers.items() if w["nthreads"] == lanes[name]}
            self._machine.set_workers(lanes, now, known, queueing)


def _is_telling(name: Any, address: str) -> bool:
    """Dask names a worker by its address, or by a number in a cluster that it starts."""
    return isinstance(name, str) and name not in ("", address) and not name.isdigit()
