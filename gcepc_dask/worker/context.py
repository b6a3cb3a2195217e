"""What a task needs to know of the Dask worker that runs it."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import threadpoolctl
from distributed import get_worker

from gcepc_storage.errors import GcepcError


class Withdrawn(Exception):
    """Ends a task that nobody waits for."""


@dataclasses.dataclass(frozen=True)
class Failure:
    """What a task returns in place of raising an error that we foresee."""

    error: Exception


def guarded(function: Callable[..., Any], *inputs: Any) -> Any:
    """Call `function`, passing on a `Failure`.

    A spare task often fails only because its job has ended. Raised, that would fill the workers'
    logs with tracebacks. The client decides which failures matter.
    """
    for value in inputs:
        if isinstance(value, Failure):
            return value
    try:
        return function(*inputs)
    except (GcepcError, Withdrawn) as error:
        return Failure(error.with_traceback(None))


def check_wanted() -> None:
    """Raise `Withdrawn` if the running task was cancelled: Dask cannot stop its thread."""
    try:
        worker = get_worker()
    except ValueError:
        return
    task = worker.state.tasks.get(worker.get_current_task())
    if task is None or task.state == "cancelled":
        raise Withdrawn


@functools.cache
def _blas() -> Any:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


_lock = threading.Lock()
_limits: list[Any] = []


@contextlib.contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Limit BLAS while any of our tasks runs. The setting is one for the whole process."""
    with _lock:
        _limits.append(_limits[0] if _limits else _blas().limit(limits=count))
    try:
        yield
    finally:
        with _lock:
            limit = _limits.pop()
            if not _limits:
                limit.restore_original_limits()
