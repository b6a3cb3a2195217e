"""What the loop needs of its workers, wherever they are: tasks go in, and events come out."""

from __future__ import annotations

import abc
import contextlib
import dataclasses
import queue
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, Protocol

from dask.delayed import Delayed

from gcepc_storage.errors import BudgetError, ClusterError, GcepcError, is_out_of_memory

from ..worker.context import Failure
from .round import Attempt


@dataclasses.dataclass(frozen=True)
class Event:
    kind: Literal["answered", "failed", "lost", "workers"]
    subject: Any
    value: Any = None

    @classmethod
    def returned(cls, subject: Any, value: Any) -> Event:
        """For a task that returned `value`."""
        if isinstance(value, Failure):
            return cls("failed", subject, value.error)
        return cls("answered", subject, value)


class Kept(Protocol):
    """A value that stays on a worker, and can be an input of nodes there. A `Future` is one."""

    @property
    def status(self) -> str | None: ...

    def release(self) -> None: ...


class Link(abc.ABC):
    """None of its methods waits for a worker.

    Attributes
    ----------
    known
        The workers that earlier calls have met, and whether each passed a handshake.
    wanted
        How many workers the job wants, which a cluster that can grow is told.
    """

    def __init__(self) -> None:
        self.known: dict[tuple[str, str], bool] = {}
        self.wanted = 0
        self._events: queue.SimpleQueue[list[Event]] = queue.SimpleQueue()

    @abc.abstractmethod
    def submit(self, stage: str, tasks: dict[Attempt, Delayed]) -> None:
        """Run each node, with all that it is built from, on its attempt's worker."""

    @abc.abstractmethod
    def compute(self, stage: str, tasks: dict[Any, Delayed], workers: Sequence[str]) -> None:
        """Run any Dask graphs, best on `workers`. Their events have the keys as subjects."""

    @abc.abstractmethod
    def keep(self, worker: str, build: Callable[[], Any], aside: bool) -> Kept:
        """Build a value that stays on `worker`; if `aside`, without holding up its tasks."""

    @abc.abstractmethod
    def release(self, subject: Any) -> None:
        """Forget a task, and cancel it if it has not finished."""

    @abc.abstractmethod
    def cut_short(self, attempt: Attempt) -> None:
        """Ask a task of a brief round to answer at once, if that can be done cheaply."""

    @abc.abstractmethod
    def close(self) -> None: ...

    def check(self) -> None:  # noqa: B027
        """Raise if no event can come any more."""

    def log(self, message: dict[str, Any]) -> None:  # noqa: B027
        """Add to the cluster's events, if it keeps any."""

    def events(self, timeout: float) -> Iterator[Event]:
        """The events so far, after waiting up to `timeout` for the first."""
        with contextlib.suppress(queue.Empty):
            yield from self._events.get(timeout=max(0.0, timeout))
            while True:
                yield from self._events.get_nowait()


def surfaced(error: BaseException, what: str) -> BaseException:
    """Our own errors as they are; others inside one of ours, with the original as the cause."""
    if isinstance(error, GcepcError):
        return error
    ours: GcepcError = ClusterError(f"{what}: {type(error).__name__}: {error}")
    if is_out_of_memory(error):
        ours = BudgetError(
            f"{what}, for lack of memory: {error}. Set memory (--memory) to what a worker can "
            "really get."
        )
    ours.__cause__ = error
    return ours
