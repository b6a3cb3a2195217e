"""Direct lines to the workers, which take the scheduler out of an operator's products.

A line is a connection of Dask's own kind, with the client's security. It is opened in the
background, and a task for which none is open goes through the scheduler as any other. So nothing
waits for a worker that is frozen, or that the client cannot reach.
"""

from __future__ import annotations

import asyncio
import contextlib
import dataclasses
import itertools
import math
import os
import time
from collections.abc import Callable
from typing import Any

from dask.delayed import Delayed
from distributed import Client, Future
from distributed.comm import Comm, connect

from ..worker.line import OPERATION, from_frames, to_frames
from .link import Event
from .nodes import new_key
from .round import Attempt

_CONNECT_SECONDS = 10.0
# Until a line is tried again after any trouble with it.
_REST_SECONDS = 10.0
# Each takes a file descriptor, of which a process often has only 1,024.
_MOST_LINES = 512
# A scheduler with an idle timeout shuts down unless it sees a task now and then.
_PULSE_SECONDS = 10.0


@dataclasses.dataclass
class _Line:
    comm: Comm
    calls: dict[int, Attempt] = dataclasses.field(default_factory=dict)


class Lines:
    """`tell` takes the events, and `start` runs a coroutine function in the client's loop."""

    def __init__(
        self, client: Client, tell: Callable[[Event], None], start: Callable[..., None]
    ) -> None:
        self.workers: dict[str, dict[str, Any]] = {}
        """What the scheduler says of each worker, by address."""
        self._client, self._tell, self._start = client, tell, start
        self._open: dict[str, _Line] = {}
        self._not_before: dict[str, float] = {}
        self._calls: dict[Attempt, tuple[_Line, int]] = {}
        self._numbers = itertools.count()
        self._pulsed = time.monotonic()
        self._pulse: Future | None = None

    def call(self, attempt: Attempt, task: Delayed) -> bool:
        """Send a brief task whose inputs are all on its worker. Returns whether it was sent."""
        if not (attempt.round and attempt.round.brief) or self._client.direct_to_workers is False:
            return False
        step, name, now = task.dask[task.key], attempt.worker, time.monotonic()
        if not all(isinstance(x, Future) and x.status == "finished" for x in step.args):
            return False
        if not (line := self._open.get(name)):
            if self._not_before.get(name, 0) <= now and len(self._open) < _MOST_LINES:
                self._not_before[name] = math.inf
                self._start(self._hold, name)
            return False
        number = next(self._numbers)
        self._calls[attempt] = line, number
        message = {
            "number": number,
            "call": to_frames(step.func),
            "keys": [x.key for x in step.args],
        }
        self._start(self._send, line, message, attempt)
        if now > self._pulsed + _PULSE_SECONDS:
            self._pulse = self._client.submit(os.getpid, key=new_key("probe"), workers=[name])
            self._pulsed = now
        return True

    def cut_short(self, attempt: Attempt) -> None:
        if call := self._calls.get(attempt):
            self._start(self._send, call[0], {"number": call[1]}, None)

    def release(self, attempt: Attempt) -> None:
        if (call := self._calls.pop(attempt, None)) and call[1] in call[0].calls:
            self._start(self._send, call[0], {"number": call[1]}, None)

    # All that follows runs in the client's event loop.

    async def _send(self, line: _Line, message: dict[str, Any], attempt: Attempt | None) -> None:
        if attempt:
            line.calls[message["number"]] = attempt
        try:
            await line.comm.write(message)
        except Exception:
            self._hang_up(line)

    async def _hold(self, name: str) -> None:
        """Open the line to a worker, and pass on its answers for as long as it lasts."""
        line = None
        try:
            # Whatever goes wrong, the calls are lost, and the scheduler takes the next ones.
            with contextlib.suppress(Exception):
                security = self._client.security.get_connection_args("client")
                async with asyncio.timeout(_CONNECT_SECONDS):
                    line = _Line(await connect(name, _CONNECT_SECONDS, **security))
                    await line.comm.write({"op": OPERATION, "reply": False})
                    folder = await line.comm.read()
                # Seen from another network, the address may be that of some other worker.
                if folder == self.workers[name]["local_directory"]:
                    self._open[name] = line
                    while True:
                        reply = await line.comm.read()
                        value = from_frames(reply["value"])
                        self._tell(Event.returned(line.calls.pop(reply["number"]), value))
        finally:
            self._not_before[name] = time.monotonic() + _REST_SECONDS
            self._open.pop(name, None)
            self._pulse = None
            if line:
                self._hang_up(line)

    def _hang_up(self, line: _Line) -> None:
        line.comm.abort()
        while line.calls:
            self._tell(Event("lost", line.calls.popitem()[1]))
