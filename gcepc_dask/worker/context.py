"""What a task needs to know of the worker that runs it."""

from __future__ import annotations

import contextlib
import contextvars
import dataclasses
import functools
import pickle
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import threadpoolctl

from gcepc_storage.errors import GcepcError
from gcepc_storage.memory import pages

from .heap import roomy_heap

T = TypeVar("T")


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
        with pages.reusing(), roomy_heap():
            return function(*inputs)
    except (GcepcError, Withdrawn) as error:
        return Failure(error.with_traceback(None))


def unpacked(function: bytes, *inputs: Any) -> Any:
    """Call a function that was pickled."""
    return pickle.loads(function)(*inputs)


def in_turn(functions: Sequence[Callable[[], Any]]) -> list[Any]:
    """Several short tasks as one."""
    return [function() for function in functions]


def dask_worker() -> Any:
    """The Dask worker whose task this thread runs, if there is one."""
    # Small jobs do without this package, which is slow to import.
    if "distributed" not in sys.modules:
        return None
    from distributed import get_worker

    try:
        return get_worker()
    except ValueError:
        return None


_withdrawn: contextvars.ContextVar[threading.Event] = contextvars.ContextVar("withdrawn")


@contextlib.contextmanager
def until(withdrawn: threading.Event) -> Iterator[None]:
    """Run work that is no Dask task, and is wanted until the event is set."""
    token = _withdrawn.set(withdrawn)
    try:
        yield
    finally:
        _withdrawn.reset(token)


def check_wanted() -> None:
    """Raise `Withdrawn` if the running task was cancelled: nobody can stop its thread."""
    if flag := _withdrawn.get(None):
        if flag.is_set():
            raise Withdrawn
    elif worker := dask_worker():
        task = worker.state.tasks.get(worker.get_current_task())
        if task is None or task.state == "cancelled":
            raise Withdrawn


@contextlib.contextmanager
def seceded() -> Iterator[None]:
    """Inside a Dask task, give up its thread's place, since what follows waits for other tasks."""
    with contextlib.ExitStack() as stack:
        if dask_worker():
            from distributed import rejoin, secede

            # The thread has seceded already, or is not one of the pool's.
            with contextlib.suppress(KeyError, AttributeError):
                secede()
                stack.callback(rejoin)
        yield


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


def while_wanted(items: Iterable[T]) -> Iterator[T]:
    """The items, with `check_wanted` before each."""
    for item in items:
        check_wanted()
        yield item
