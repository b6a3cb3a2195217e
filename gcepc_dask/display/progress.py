"""When and where live progress is shown.

A thread draws it. The loop therefore never waits for a display, and the clock goes on during
stages in which the loop does not turn.
"""

from __future__ import annotations

import contextlib
import contextvars
import dataclasses
import sys
import threading
from collections.abc import Callable, Iterator

from gcepc_storage.errors import InputError

from .. import settings
from ..cluster.record import Record
from .console import Console
from .notebook import Notebook, in_notebook
from .status import status_of

QUIET_SECONDS = 2.0
"""A call that is over by then shows nothing, unless it was asked to."""

_FRAME_SECONDS = 0.25


@contextlib.contextmanager
def watching(progress: bool | None) -> Iterator[Callable[[Record], None] | None]:
    """Yield the watcher for a `Record`, or None if nothing is to be shown."""
    wanted = settings.get("progress", progress)
    if wanted not in (None, True, False):
        raise InputError(f"progress must be True, False or None, not {wanted!r}.")
    screen = None
    # Standard error may be closed, or absent.
    with contextlib.suppress(Exception):
        screen = Notebook() if in_notebook() else Console(sys.stderr)
    if screen is None or not (screen.live if wanted is None else wanted):
        yield None
        return
    painter = _Painter(screen, asked=bool(wanted))
    stopped = True
    try:
        yield painter.watch
        stopped = False
    finally:
        painter.finish(stopped)


@contextlib.contextmanager
def busy(stage: str, progress: bool | None) -> Iterator[None]:
    """Show a running clock for work that has no steps to count."""
    with watching(progress) as watcher:
        Record(watcher).begin_stage(stage)
        yield


class _Painter:
    def __init__(self, screen: Console | Notebook, asked: bool) -> None:
        self._screen, self._shown = screen, asked
        self._record: Record | None = None
        self._over = threading.Event()
        # A kernel finds the cell that an output belongs to in the context.
        self._thread = threading.Thread(
            target=contextvars.copy_context().run,
            args=(self._paint, _FRAME_SECONDS if asked else QUIET_SECONDS),
            name="gcepc-progress",
            daemon=True,
        )
        self._thread.start()

    def watch(self, record: Record) -> None:
        self._record = record

    def finish(self, stopped: bool) -> None:
        self._over.set()
        self._thread.join()
        if not (self._shown and self._record):
            return
        with contextlib.suppress(Exception):
            status = status_of(self._record)
            if stopped and self._record.tiles:
                detail = f"after {self._record.tiles_done:,} of {self._record.tiles:,} tiles"
                status = dataclasses.replace(status, stage="stopped", detail=detail, dashboard=None)
            self._screen.close(status if status.stage in ("done", "stopped") else None)

    def _paint(self, pause: float) -> None:
        while not self._over.wait(pause):
            pause = _FRAME_SECONDS
            if self._record:
                self._shown = True
                # Whatever is wrong with a display, the run matters more.
                with contextlib.suppress(Exception):
                    self._screen.draw(status_of(self._record))
