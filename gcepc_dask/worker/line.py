"""A worker's end of a direct line: calls on the values that it keeps, past the scheduler.

The client sends a numbered call, and may send the number again to withdraw it. Each call gets one
answer. On any trouble the worker hangs up; the client then sends tasks, whose errors Dask reports.
"""

from __future__ import annotations

import asyncio
import contextlib
import pickle
import threading
from collections.abc import Callable
from typing import Any

from distributed import Worker, get_worker, secede
from distributed.comm import Comm
from distributed.protocol import to_serialize

from .context import unpacked, until

OPERATION = "gcepc_line"


def kept(build: Callable[[], Any], aside: bool) -> Any:
    """The task that builds a value to keep, after which the worker takes calls."""
    worker = get_worker()

    async def serve(comm: Comm) -> None:
        await _serve(worker, comm)

    worker.handlers.setdefault(OPERATION, serve)
    if aside:
        secede()
    return build()


async def _serve(worker: Worker, comm: Comm) -> None:
    withdrawn: dict[int, threading.Event] = {}
    answers: set[asyncio.Task[None]] = set()

    async def answer(number: int, call: bytes, keys: list[str]) -> None:
        try:
            inputs = [worker.data[key] for key in keys]
            # Dask's own threads, so that calls and tasks together keep to their number.
            value = await asyncio.get_running_loop().run_in_executor(
                worker.executor, _call, withdrawn[number], call, inputs
            )
            await comm.write({"number": number, "value": to_serialize(value)})
        except Exception:
            comm.abort()
        finally:
            del withdrawn[number]

    with contextlib.suppress(OSError):
        await comm.write(worker.local_directory)
        while True:
            message = await comm.read()
            if "call" in message:
                withdrawn[message["number"]] = threading.Event()
                answers.add(task := asyncio.create_task(answer(**message)))
                task.add_done_callback(answers.discard)
            elif flag := withdrawn.get(message["number"]):
                flag.set()
    for flag in withdrawn.values():
        flag.set()


def _call(withdrawn: threading.Event, call: bytes, inputs: list[Any]) -> bytes:
    with until(withdrawn):
        return pickle.dumps(unpacked(call, *inputs), pickle.HIGHEST_PROTOCOL)
