"""Finding the client to use, and the local cluster that is started when there is none.

`distributed` is slow to import and small jobs do without it, so it is imported where it is used.
"""

from __future__ import annotations

import asyncio
import concurrent.futures
import contextlib
import functools
import importlib.util
import logging
import math
import os
import runpy
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from dask.utils import format_bytes

from gcepc_storage.errors import ClusterError, InputError, InputTypeError
from gcepc_storage.memory import allocation
from gcepc_storage.places.leftovers import clear_up, owned_name

from .. import settings
from ..planning.budget import PROCESS_BYTES
from ..planning.workload import Requirements, Resources
from ..worker.context import dask_worker
from .record import Record

if TYPE_CHECKING:
    from distributed import Client
    from tornado.ioloop import IOLoop

_CLOSING_SECONDS = 5.0
_LEAST_WORKER_BYTES = PROCESS_BYTES * 3 // 2

_client_lock = threading.Lock()


def existing_client(client: Client | None) -> Client | None:
    """The given client, else the default one, else that of the worker whose task this is."""
    if client is None and "distributed" not in sys.modules:
        return None
    from distributed import Client, get_client

    if client is None:
        try:
            # A worker makes its client on first use, and would make one for each of its threads.
            with _client_lock:
                client = get_client() if dask_worker() and not _chosen() else Client.current()
        except ValueError:
            return None
    if not isinstance(client, Client):
        raise InputTypeError(
            f"client must be a distributed.Client, not {type(client).__name__}. Connect with "
            "Client(address) or Client(cluster)."
        )
    if client.asynchronous:
        raise InputTypeError("The client is asynchronous. Pass one made without asynchronous=True.")
    return client


def _chosen() -> bool:
    """Whether a `with` block has made some client the current one."""
    from distributed import Client

    try:
        return bool(Client.current(allow_global=False))
    except ValueError:
        return False


def memory_limit() -> int:
    """What this process and its children may take."""
    return min([_machine_memory(), *allocation.memory_limits()])


@functools.cache
def _machine_memory() -> int:
    """Dask's figure for this machine or container, from the one file of it that is needed."""
    spec = importlib.util.find_spec("distributed")
    assert spec and spec.origin
    return int(runpy.run_path(str(Path(spec.origin).with_name("system.py")))["MEMORY_LIMIT"])


def workers_needed(requirements: Requirements) -> int:
    """The fewest workers that are not refused."""
    if requirements.share_workers:
        return 1
    scheme = requirements.scheme
    return scheme.workers if scheme else (requirements.stragglers or 0) + 1


def local_resources(
    requirements: Requirements, workers: int | None, memory: int | None, least: int | None = None
) -> Resources:
    """The cluster that would be started on this machine, or on a batch job's part of it."""
    cpus, limit = allocation.cpus(), memory_limit()
    fraction = settings.fraction("memory-fraction")
    if workers is None:
        # As `LocalCluster` does: about as many processes as each has threads.
        even = (n for n in range(math.ceil(cpus**0.5), cpus + 1) if not cpus % n)
        usual = cpus if cpus <= 4 else next(even)
        fitting = limit // memory if memory else int(limit * fraction) // _LEAST_WORKER_BYTES
        stragglers = requirements.stragglers
        if stragglers is None:
            stragglers = 1 if fitting > 1 else 0
        workers = max(min(usual, fitting), workers_needed(requirements), stragglers + 1, least or 1)
    return Resources(workers, max(1, cpus // workers), memory or int(limit // workers * fraction))


@contextlib.contextmanager
def local_cluster(resources: Resources, record: Record) -> Iterator[Client]:
    """A scheduler in this process and workers in others, all on loopback.

    The workers are plain child processes. Those of `LocalCluster` would import the user's script
    again, and closing them waits for any that is frozen.
    """
    from distributed import Client, LocalCluster

    if resources.workers * _LEAST_WORKER_BYTES > memory_limit():
        raise InputError(
            f"{resources.workers} local workers do not fit in the {format_bytes(memory_limit())} "
            "that this process may use. Pass the client of a larger cluster, or let one "
            "worker play several with share_workers=True (--share-workers)."
        )
    with contextlib.ExitStack() as stack:
        clear_up(tempfile.gettempdir())
        folder = Path(tempfile.gettempdir(), owned_name())
        folder.mkdir(0o700)
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        cluster = LocalCluster(
            n_workers=0,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            loop=stack.enter_context(_silent_loop()),
            silence_logs=False,
            scheduler_kwargs={"local_directory": str(folder)},
        )
        stack.enter_context(cluster)
        # Not entered: that would make it the current client, for as long as an operator lives.
        client = stack.enter_context(contextlib.closing(Client(cluster, set_as_default=False)))
        processes: list[subprocess.Popen[bytes]] = []
        stack.callback(_kill, processes)
        for _ in range(resources.workers):
            processes.append(_start_worker(cluster.scheduler_address, resources, folder))
        record.dashboard = cluster.dashboard_link
        record.begin_stage("starting workers")
        _compile_once()
        deadline = time.monotonic() + max(settings.seconds("wait"), 10.0 * resources.workers)
        while len(client.nthreads()) < resources.workers:
            if time.monotonic() > deadline or any(p.poll() is not None for p in processes):
                log = (folder / "workers.log").read_text(errors="replace")[-2000:]
                raise ClusterError(f"The local workers did not start. Their log ends:\n{log}")
            time.sleep(0.02)
        yield client


@contextlib.contextmanager
def _silent_loop() -> Iterator[IOLoop]:
    """An event loop in a thread of its own, whose log is dropped until the thread has ended.

    A closing scheduler logs the broken connections of our workers. Dask's `silence_logs` ends
    before the last of them, and sets levels that concurrent clusters restore in the wrong order.
    """
    from tornado.ioloop import IOLoop

    started: concurrent.futures.Future[tuple[IOLoop, asyncio.Event]] = concurrent.futures.Future()

    async def run() -> None:
        # Reports of exceptions that nobody retrieved come from whichever thread collects them.
        asyncio.get_running_loop().set_exception_handler(lambda loop, context: None)
        started.set_result((IOLoop.current(), stop := asyncio.Event()))
        await stop.wait()

    thread = threading.Thread(target=lambda: asyncio.run(run()), name="gcepc-cluster", daemon=True)

    def from_elsewhere(entry: logging.LogRecord) -> bool:
        return threading.current_thread() is not thread

    loggers = map(logging.getLogger, ("", "distributed", "bokeh", "tornado", "tornado.application"))
    handlers = [*(h for logger in loggers for h in logger.handlers), logging.lastResort]
    with contextlib.ExitStack() as stack:
        for handler in filter(None, handlers):
            handler.addFilter(from_elsewhere)
            stack.callback(handler.removeFilter, from_elsewhere)
        thread.start()
        loop, stop = started.result()
        stack.callback(thread.join, _CLOSING_SECONDS)
        stack.callback(loop.add_callback, stop.set)
        yield loop


def _start_worker(address: str, resources: Resources, folder: Path) -> subprocess.Popen[bytes]:
    limit = max(memory_limit() // resources.workers, 1.5 * resources.memory)
    command = [
        *(sys.executable, "-P", "-m", "distributed.cli.dask_worker", address, "--no-nanny"),
        *("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
        *("--nthreads", str(resources.threads), "--memory-limit", str(int(limit))),
        *("--local-directory", str(folder), "--death-timeout", "30"),
    ]
    path = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
    with open(folder / "workers.log", "ab") as log:
        # In a session of their own, so that Ctrl-C reaches only this process, which ends them.
        return subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            env={**os.environ, "PYTHONPATH": path},
            start_new_session=True,
        )


def _kill(processes: list[subprocess.Popen[bytes]]) -> None:
    for process in processes:
        process.kill()
    for process in processes:
        process.wait()


def _compile_once() -> None:
    """Fill Numba's cache while the workers start, so that they do not all compile at once."""
    from ..kernels.accumulators import compile_common

    compile_common()
