"""Asking the workers which of the client's local paths they see."""

from __future__ import annotations

import contextlib
import math
import os
import time
from collections.abc import Callable, Iterable
from typing import NamedTuple

from gcepc_storage.places.location import Location
from gcepc_storage.store.manifest import WORK

from .. import settings
from .link import Link
from .nodes import bare_node
from .round import Attempt

# How long a frozen or busy worker is waited for, once another has answered.
_GRACE_SECONDS = 1.0


class _Witness(NamedTuple):
    """A file as the client finds it. Another host may have an older one of the same name."""

    path: str
    size: int
    written: int
    """In whole seconds, since some network file systems tell no more."""


def hidden_paths(link: Link, workers: Iterable[str], paths: Iterable[Location]) -> frozenset[str]:
    """The local ones of `paths` at which some worker does not find the client's files.

    A worker that answers too late, or joins later, is left to its handshake.
    """
    local = {path.url for path in paths if path.local}
    witnesses = {path: witness for path in local if (witness := _witness(path))}
    if not witnesses:
        return frozenset()
    look, hidden = _looking_for(witnesses), set[str]()
    asked: set[str] = set()
    waiting: set[Attempt] = set()

    def ask(names: Iterable[str]) -> None:
        attempts = [Attempt(name, 0, math.inf) for name in names if name not in asked]
        asked.update(attempt.worker for attempt in attempts)
        waiting.update(attempts)
        link.submit("probe", {attempt: bare_node("look", look) for attempt in attempts})

    deadline = time.monotonic() + settings.seconds("wait")
    try:
        ask(workers)
        while waiting and (left := deadline - time.monotonic()) > 0:
            link.check()
            for event in link.events(left):
                if event.kind == "workers":
                    # The driver can do without this list, since the next replaces it.
                    ask(event.subject)
                elif event.subject in waiting:
                    waiting.remove(event.subject)
                    link.release(event.subject)
                    if event.kind == "answered":
                        hidden.update(event.value)
                        deadline = min(deadline, time.monotonic() + _GRACE_SECONDS)
    finally:
        for attempt in waiting:
            link.release(attempt)
    return frozenset(hidden)


def _witness(path: str) -> _Witness | None:
    """The file itself, or the first in a folder. In an output, only the running job's are new."""
    walks = (step for top in (os.path.join(path, WORK), path) for step in os.walk(top))
    file = next((os.path.join(folder, min(names)) for folder, _, names in walks if names), path)
    with contextlib.suppress(OSError):
        status = os.stat(file)
        return _Witness(file, status.st_size, int(status.st_mtime))
    return None


def _looking_for(witnesses: dict[str, _Witness]) -> Callable[[], list[str]]:
    """A function that travels by value, and so waits for no import of this package."""
    expected = {path: (x.path, x.size, x.written) for path, x in witnesses.items()}

    def is_there(file: str, size: int, written: int) -> bool:
        try:
            status = os.stat(file)
        except OSError:
            return False
        return (status.st_size, int(status.st_mtime)) == (size, written)

    return lambda: [path for path, witness in expected.items() if not is_there(*witness)]
