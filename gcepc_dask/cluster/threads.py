"""The link to workers that are threads of this process, for jobs too small to start others for."""

from __future__ import annotations

import concurrent.futures
import functools
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import cloudpickle
import dask
from dask.delayed import Delayed
from dask.task_spec import TaskRef

from ..planning.workload import Resources
from ..worker.context import unpacked, until
from .link import Event, Link
from .round import Attempt


class _Kept:
    def __init__(self, future: concurrent.futures.Future[Any]) -> None:
        self.future = future

    @property
    def status(self) -> str:
        if not self.future.done():
            return "pending"
        return "error" if self.future.cancelled() or self.future.exception() else "finished"

    def release(self) -> None:
        self.future.cancel()


class ThreadLink(Link):
    """Tasks are pickled here too, so that they share no more than they do on a cluster."""

    def __init__(self, resources: Resources) -> None:
        super().__init__()
        names = [f"thread-{number}" for number in range(resources.workers)]
        self.known = {(name, ""): True for name in names}
        self._pools = {
            name: concurrent.futures.ThreadPoolExecutor(resources.threads, f"gcepc-{name}")
            for name in names
        }
        self._threads, self._listed = resources.threads, False
        self._withdrawn: dict[Any, threading.Event] = {}
        self._closed = threading.Event()

    def events(self, timeout: float) -> Iterator[Event]:
        # The first list of the workers is awaited.
        yield from super().events(timeout if self._listed else 0)
        self._listed = True
        worker = {"nthreads": self._threads, "status": "running", "last_seen": time.monotonic()}
        worker |= {"name": None, "silence": 0.0, "interval": math.inf}
        yield Event("workers", dict.fromkeys(self._pools, worker))

    def submit(self, stage: str, tasks: dict[Attempt, Delayed]) -> None:
        for attempt, task in tasks.items():
            self._withdrawn[attempt] = withdrawn = threading.Event()
            work = functools.partial(_computed, task)
            self._pools[attempt.worker].submit(self._run, [attempt], withdrawn, work)

    def compute(self, stage: str, tasks: dict[Any, Delayed], workers: Sequence[str]) -> None:
        work = functools.partial(dask.compute, *tasks.values(), scheduler="threads")
        self._pools[workers[0]].submit(self._run, list(tasks), self._closed, work, many=True)

    def _run(
        self,
        subjects: list[Any],
        withdrawn: threading.Event,
        work: Callable[[], Any],
        many: bool = False,
    ) -> None:
        try:
            with until(withdrawn):
                values = work() if many else [work()]
            self._events.put(list(map(Event.returned, subjects, values)))
        except BaseException as error:
            self._events.put([Event("failed", subject, error) for subject in subjects])

    def keep(self, worker: str, build: Callable[[], Any], aside: bool) -> _Kept:
        def built() -> Any:
            with until(self._closed):
                return unpacked(cloudpickle.dumps(build))

        return _Kept(self._pools[worker].submit(built))

    def release(self, subject: Any) -> None:
        if withdrawn := self._withdrawn.pop(subject, None):
            withdrawn.set()

    def cut_short(self, attempt: Attempt) -> None:
        self.release(attempt)

    def close(self) -> None:
        for withdrawn in self._closed, *self._withdrawn.values():
            withdrawn.set()
        for pool in self._pools.values():
            pool.shutdown(cancel_futures=True)


def _computed(task: Delayed) -> Any:
    """A node's graph lists inputs before what takes them."""
    done: dict[Any, Any] = {}
    for key, step in task.dask.items():
        inputs = (done[x.key] if isinstance(x, TaskRef) else x for x in step.args)
        values = (x.future.result() if isinstance(x, _Kept) else x for x in inputs)
        done[key] = unpacked(cloudpickle.dumps(step.func), *values)
    return done[task.key]
