"""Noticing that this process compiles our kernels, so that progress can say so."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from numba.core import event

from ..cluster.record import Record


class _Listener(event.Listener):
    """Numba calls it in the compiling thread, and not for code that comes from its cache."""

    def __init__(self, record: Record) -> None:
        self._record = record

    def on_start(self, event: event.Event) -> None:
        self._count(event, 1)

    def on_end(self, event: event.Event) -> None:
        self._count(event, -1)

    def _count(self, happened: event.Event, step: int) -> None:
        if happened.data["dispatcher"].py_func.__module__.startswith("gcepc_"):
            self._record.compiling = max(0, self._record.compiling + step)
            self._record.show()


@contextlib.contextmanager
def noting_compilation(record: Record) -> Iterator[None]:
    if not record.watcher:
        yield
        return
    try:
        with event.install_listener("numba:compile", _Listener(record)):
            yield
    finally:
        record.compiling = 0
