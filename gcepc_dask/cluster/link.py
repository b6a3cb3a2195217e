"""The line to Dask: futures go in, events come out, and nothing here waits for a worker.

`as_completed` says that a task has finished. Its small result is then fetched with one request
to the scheduler for that key alone. `Client.gather` cannot be used: it merges concurrent requests
and allows five at a time, so one frozen worker would hold up the results of all the others, and
the user's own after them.
"""

from __future__ import annotations

import asyncio
import contextlib
import dataclasses
import queue
from collections.abc import Coroutine, Iterator
from typing import Any, Literal

from distributed import Client, Future, KilledWorker, as_completed

from gcepc_storage.errors import ClusterError, GcepcError

from ..worker.context import Failure

_POLL_SECONDS = 0.2
_POLL_SECONDS_PER_WORKER = 0.002


@dataclasses.dataclass(frozen=True)
class Event:
    kind: Literal["answered", "failed", "lost", "workers"]
    subject: Any
    value: Any = None


class Link:
    """Watches futures and the cluster's members from the client's own event loop."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._loop: asyncio.AbstractEventLoop = client.loop.asyncio_loop  # type: ignore[union-attr]
        self._completed = as_completed(loop=client.loop)
        self._events: queue.SimpleQueue[Event] = queue.SimpleQueue()
        self._futures: dict[Any, Future] = {}
        self._subjects: dict[Any, Any] = {}
        self._fetches: dict[Any, asyncio.Task[None]] = {}
        self._armed = asyncio.Event()
        self._services = [self._start(self._drain()), self._start(self._poll())]

    def _start(self, coroutine: Coroutine[Any, Any, None]) -> Any:
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop)

    def watch(self, subject: Any, future: Future) -> None:
        self._futures[subject], self._subjects[future.key] = future, subject
        self._completed.add(future)
        self._loop.call_soon_threadsafe(self._armed.set)

    def release(self, subject: Any) -> None:
        """Forget a task. If it has not finished, Dask cancels it."""
        if future := self._futures.pop(subject, None):
            del self._subjects[future.key]
            with contextlib.suppress(RuntimeError):  # The user has closed the client's loop.
                self._loop.call_soon_threadsafe(self._stop_fetch, future.key)
                future.release()

    def events(self, timeout: float) -> Iterator[Event]:
        """The events so far, after waiting up to `timeout` for the first."""
        with contextlib.suppress(queue.Empty):
            yield self._events.get(timeout=max(0.0, timeout))
            while True:
                yield self._events.get_nowait()

    def log(self, message: dict[str, Any]) -> None:
        """Add to the scheduler's events under the topic "gcepc", without waiting."""

        async def send() -> None:
            with contextlib.suppress(Exception):
                await self._client.log_event("gcepc", message)

        self._start(send())

    def close(self) -> None:
        for subject in list(self._futures):
            self.release(subject)
        for service in self._services:
            with contextlib.suppress(RuntimeError):
                service.cancel()

    def _stop_fetch(self, key: Any) -> None:
        if fetch := self._fetches.pop(key, None):
            fetch.cancel()

    async def _drain(self) -> None:
        while True:
            await self._armed.wait()
            self._armed.clear()
            async for future in self._completed:
                if (subject := self._subjects.get(future.key)) is not None:
                    self._fetches[future.key] = asyncio.create_task(self._fetch(subject, future))

    async def _fetch(self, subject: Any, future: Future) -> None:
        event = Event("lost", subject)
        # Whatever goes wrong on the way, the response is lost, and the machine recovers that.
        with contextlib.suppress(Exception):
            if future.status == "error":
                error = await future.exception()
                if not isinstance(error, KilledWorker):
                    event = Event("failed", subject, error)
            elif future.status == "finished":
                reply = await self._client.scheduler.gather(keys=[future.key])
                value = reply["data"][future.key]
                if isinstance(value, Failure):
                    event = Event("failed", subject, value.error)
                else:
                    event = Event("answered", subject, value)
        self._events.put(event)

    async def _poll(self) -> None:
        while True:
            workers = {}
            # A scheduler that is gone shows as silence, which the driver puts a limit on.
            with contextlib.suppress(Exception):
                identity = await self._client.scheduler.identity(n_workers=-1)
                workers = identity["workers"]
                self._events.put(Event("workers", workers))
            await asyncio.sleep(max(_POLL_SECONDS, _POLL_SECONDS_PER_WORKER * len(workers)))


def surfaced(error: BaseException, what: str) -> BaseException:
    """Our own errors as they are; others inside one of ours, with the original as the cause."""
    if isinstance(error, GcepcError):
        return error
    ours = ClusterError(f"{what}: {type(error).__name__}: {error}")
    ours.__cause__ = error
    return ours
