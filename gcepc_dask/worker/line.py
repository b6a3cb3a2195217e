"""A worker's end of a direct line: calls on its shares, past the scheduler.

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

from distributed import Worker, secede
from distributed.comm import Comm
from distributed.protocol import to_serialize
from distributed.protocol.pickle import dumps

from gcepc_storage.memory import pages

from .context import until

OPERATION = "gcepc_line"


def to_frames(value: Any) -> list[Any]:
    """A pickle, and then its arrays, which travel without being copied."""
    arrays: list[pickle.PickleBuffer] = []
    content = dumps(value, buffer_callback=arrays.append)
    return [to_serialize(frame) for frame in (content, *(array.raw() for array in arrays))]


def from_frames(frames: list[Any]) -> Any:
    return pickle.loads(frames[0], buffers=frames[1:])


def take_calls(worker: Worker) -> None:
    """Have a worker answer on lines."""

    async def serve(comm: Comm) -> None:
        await _serve(worker, comm)

    worker.handlers.setdefault(OPERATION, serve)


def kept(build: Callable[[], Any], aside: bool) -> Any:
    """The task that builds a value to keep."""
    if aside:
        secede()
    return build()


async def _serve(worker: Worker, comm: Comm) -> None:
    withdrawn: dict[int, threading.Event] = {}
    answers: set[asyncio.Task[None]] = set()

    async def answer(number: int, call: list[Any], keys: list[str]) -> None:
        try:
            inputs = [worker.data[key] for key in keys]
            # Dask's own threads, so that calls and tasks together keep to their number.
            value = await asyncio.get_running_loop().run_in_executor(
                worker.executor, _call, withdrawn[number], call, inputs
            )
            await comm.write({"number": number, "value": value})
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


def _call(withdrawn: threading.Event, call: list[Any], inputs: list[Any]) -> list[Any]:
    with until(withdrawn), pages.reusing():
        return to_frames(from_frames(call)(*inputs))
