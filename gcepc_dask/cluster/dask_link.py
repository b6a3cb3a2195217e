"""The link to a Dask cluster.

`as_completed` says that a task has finished. Its small result is then fetched through the
scheduler, in a request for that worker's results alone. `Client.gather` cannot be used: it merges
concurrent requests and allows five at a time, so one frozen worker would hold up the results of
all the others, and the user's own after them.

Dask spends milliseconds on each task. So tasks that are shorter than that, and are sent ahead to
wait on a worker in any case, go several in one.
"""

from __future__ import annotations

import asyncio
import collections
import contextlib
import dataclasses
import functools
import threading
import uuid
import weakref
from collections.abc import Callable, Coroutine, Iterable, Iterator, MutableMapping, Sequence
from typing import Any

import dask
from dask.delayed import Delayed
from dask.task_spec import Task
from dask.utils import parse_bytes
from distributed import Client, Future, KilledWorker, as_completed, span
from distributed.protocol.pickle import dumps

from gcepc_storage.errors import ClusterError

from ..worker.context import in_turn, unpacked
from ..worker.line import kept
from . import demand
from .handshake import handshake, handshake_error
from .lines import Lines
from .link import Event, Kept, Link
from .nodes import bare_node
from .round import Attempt

_POLL_SECONDS = 0.2
_POLL_SECONDS_PER_WORKER = 0.002
# How long a demand for workers outlasts the time of the next poll.
_DEMAND_SECONDS = 2.0
_MOST_IN_ONE = 16
_LARGE_GRAPH = "distributed.admin.large-graph-warning-threshold"

# A worker that has passed a handshake is asked again only if a task fails there, which spares
# each of a client's later calls a round trip.
_known_workers: MutableMapping[Client, dict[tuple[str, str], bool]] = weakref.WeakKeyDictionary()
_setting_lock = threading.Lock()


@dataclasses.dataclass
class _Watched:
    """A Dask task, and the attempts or other subjects that it stands for."""

    future: Future
    subjects: list[Any]
    worker: str | None = None
    """Where it is pinned."""


class DaskLink(Link):
    """Watches futures and the cluster's members from the client's own event loop."""

    def __init__(self, client: Client) -> None:
        super().__init__()
        self._client = client
        self.check()
        if client not in _known_workers:
            answer = client.run_on_scheduler(handshake([], load_kernels=False))
            if error := handshake_error("The scheduler", answer):
                raise error
            client.run_on_scheduler(demand.install)
        self.known = _known_workers.setdefault(client, {})
        self._loop: asyncio.AbstractEventLoop = client.loop.asyncio_loop  # type: ignore[union-attr]
        self._completed = as_completed(loop=client.loop)
        self._by_subject: dict[Any, _Watched] = {}
        self._by_key: dict[Any, _Watched] = {}
        self._unfetched: dict[Any, list[_Watched]] = {}
        self._unlogged: collections.deque[dict[str, Any]] = collections.deque(maxlen=10_000)
        self._job = uuid.uuid4().hex
        self._coroutines: set[asyncio.Task[None]] = set()
        self._armed = asyncio.Event()
        with _setting_lock:
            self._large = parse_bytes(dask.config.get(_LARGE_GRAPH)) // 2
        self._lines = Lines(client, lambda event: self._events.put([event]), self._start)
        self._start(self._drain)
        self._start(self._poll)

    def check(self) -> None:
        if self._client.status in ("closing", "closed"):
            raise ClusterError(
                "The Dask client is closed, or has lost its scheduler. Connect again and run the "
                "same call."
            )

    def submit(self, stage: str, tasks: dict[Attempt, Delayed]) -> None:
        parcels: list[list[Attempt]] = []
        growing: dict[str, list[Attempt]] = {}
        for attempt, task in tasks.items():
            if self._lines.call(attempt, task):
                continue
            if not attempt.ahead or task.dask[task.key].args:
                parcels.append([attempt])
            elif 0 < len(growing.get(attempt.worker, ())) < _MOST_IN_ONE:
                growing[attempt.worker].append(attempt)
            else:
                parcels.append([attempt])
                growing[attempt.worker] = parcels[-1]
        for parcel in parcels:
            worker, task = parcel[0].worker, tasks[parcel[0]]
            if len(parcel) > 1:
                functions = [tasks[attempt].dask[tasks[attempt].key].func for attempt in parcel]
                task = bare_node(stage, functools.partial(in_turn, functions))
            with span("gcepc", stage):
                # A probe must not need our package to be unpacked.
                future = self._pinned(task, worker, pack=stage != "probe")
            self._watch(_Watched(future, parcel, worker))

    def compute(self, stage: str, tasks: dict[Any, Delayed], workers: Sequence[str]) -> None:
        with span("gcepc", stage):
            futures = self._client.compute(
                list(tasks.values()), workers=workers, allow_other_workers=True
            )
        for subject, future in zip(tasks, futures, strict=True):
            self._watch(_Watched(future, [subject]))

    def keep(self, worker: str, build: Callable[[], Any], aside: bool) -> Kept:
        with span("gcepc", "encode"):
            return self._pinned(bare_node("encode", functools.partial(kept, build, aside)), worker)

    def _pinned(self, task: Delayed, worker: str, pack: bool = True) -> Future:
        """If they are packed, the scheduler spends no time on what the functions hold."""
        graph, size = dict(task.dask), 0
        for key, step in task.dask.items() if pack else ():
            size += len(packed := dumps(step.func))
            graph[key] = Task(key, functools.partial(unpacked, packed), *step.args)
        with _large_graph() if size > self._large else contextlib.nullcontext():
            if len(graph) > 1:
                future: Future = self._client.get(graph, task.key, workers=[worker], sync=False)
                return future
            step = graph[task.key]
            return self._client.submit(step.func, *step.args, key=task.key, workers=[worker])

    def _watch(self, watched: _Watched) -> None:
        self._by_subject |= dict.fromkeys(watched.subjects, watched)
        self._by_key[watched.future.key] = watched
        self._completed.add(watched.future)
        self._soon(self._armed.set)

    def release(self, subject: Any) -> None:
        if not (watched := self._by_subject.pop(subject, None)):
            self._lines.release(subject)
        elif not any(other in self._by_subject for other in watched.subjects):
            del self._by_key[watched.future.key]
            with contextlib.suppress(RuntimeError):  # The user has closed the client's loop.
                watched.future.release()

    def cut_short(self, attempt: Attempt) -> None:
        self._lines.cut_short(attempt)

    def log(self, message: dict[str, Any]) -> None:
        """Under the topic "gcepc", with the next poll."""
        self._unlogged.append(message)

    def close(self) -> None:
        for subject in list(self._by_subject):
            self.release(subject)
        self._soon(self._stop)

    # All that follows runs in the client's event loop.

    def _soon(self, callback: Callable[[], Any]) -> None:
        with contextlib.suppress(RuntimeError):  # The user has closed the client's loop.
            self._loop.call_soon_threadsafe(callback)

    def _start(self, function: Callable[..., Coroutine[Any, Any, None]], *arguments: Any) -> None:
        """Run a coroutine until it ends or the link closes. Any thread may call this."""

        def start() -> None:
            self._coroutines.add(coroutine := asyncio.create_task(function(*arguments)))
            coroutine.add_done_callback(self._coroutines.discard)

        self._soon(start)

    def _stop(self) -> None:
        for coroutine in self._coroutines:
            coroutine.cancel()
        if self._unlogged:
            self._start(self._ask, 0)

    async def _drain(self) -> None:
        while True:
            await self._armed.wait()
            self._armed.clear()
            async for future in self._completed:
                if not (watched := self._by_key.get(future.key)):
                    continue
                # Results that wait on one worker share a request, and its fate.
                place = watched.worker or future.key
                if future.status != "finished":
                    self._start(self._explain, watched)
                elif place in self._unfetched:
                    self._unfetched[place].append(watched)
                else:
                    self._unfetched[place] = [watched]
                    self._start(self._fetch, place)

    async def _fetch(self, place: Any) -> None:
        queue = self._unfetched[place]
        while asked := {w.future.key: w for w in queue if w.future.key in self._by_key}:
            queue.clear()
            found = {}
            # Whatever goes wrong on the way, the responses are lost, and the machine recovers that.
            with contextlib.suppress(Exception):
                reply = await self._client.scheduler.gather(keys=list(asked))
                if gone := reply.get("keys"):
                    queue += [asked.pop(key) for key in list(asked) if key not in gone]
                found = reply["data"]
            for key, watched in asked.items():
                if key in found:
                    values = found[key] if len(watched.subjects) > 1 else [found[key]]
                    self._tell(map(Event.returned, watched.subjects, values))
                else:
                    self._lost(watched)
        del self._unfetched[place]

    async def _explain(self, watched: _Watched) -> None:
        error = None
        with contextlib.suppress(Exception):
            error = await watched.future.exception() if watched.future.status == "error" else None
        if error is None or isinstance(error, KilledWorker):
            self._lost(watched)
        else:
            self._tell(Event("failed", subject, error) for subject in watched.subjects)

    def _lost(self, watched: _Watched) -> None:
        if watched.worker or watched.future.status in ("error", "cancelled"):
            self._tell(Event("lost", subject) for subject in watched.subjects)
        else:
            # Dask computes a task again that is not pinned.
            self._completed.add(watched.future)
            self._armed.set()

    def _tell(self, events: Iterable[Event]) -> None:
        # At once, so that the loop sends the tasks that follow them at once too.
        self._events.put([event for event in events if event.subject in self._by_subject])

    async def _poll(self) -> None:
        while True:
            count = len(self._lines.workers)
            pause = max(_POLL_SECONDS, _POLL_SECONDS_PER_WORKER * count)
            await self._ask(pause + _DEMAND_SECONDS)
            await asyncio.sleep(pause)

    async def _ask(self, seconds: float) -> None:
        """List the workers, and demand as many as are wanted for so many seconds."""
        events = [self._unlogged.popleft() for _ in range(len(self._unlogged))]
        # A scheduler that is gone shows as silence, which the driver puts a limit on.
        with contextlib.suppress(Exception):
            workers = await self._client.scheduler.gcepc_poll(
                job=self._job, wanted=self.wanted, seconds=seconds, events=events
            )
            if workers is None:
                # The client has reconnected, to a scheduler that was started anew.
                await self._client.run_on_scheduler(demand.install)
            else:
                self._lines.workers = workers
                self._events.put([Event("workers", workers)])


@contextlib.contextmanager
def _large_graph() -> Iterator[None]:
    """Let a task carry a block of vectors without Dask's advice to scatter it, which can block.

    The setting is the whole process's, so jobs take turns: else one restores what another set.
    """
    with _setting_lock, dask.config.set({_LARGE_GRAPH: "1TB"}):
        yield
