"""Progress on standard error: one line that is redrawn on a terminal, or lines in a log."""

from __future__ import annotations

import os
import time
from typing import TextIO

from .status import Status
from .units import counted

_BAR = 20
_LOG_SECONDS = 30.0


class Console:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self.live = stream.isatty() and os.environ.get("TERM") != "dumb"
        self._linked = False
        self._logged = ""
        self._next_log = 0.0

    def draw(self, status: Status) -> None:
        if status.dashboard and not self._linked:
            self._linked = True
            self._write(f"gcepc: dashboard at {status.dashboard}\n")
        line = _line(status)
        if self.live:
            # A line that wraps could not be drawn over.
            room = (os.get_terminal_size(self._stream.fileno()).columns or 80) - 1
            if status.fraction is not None and (width := min(_BAR, room - len(line) - 3)) > 4:
                line += f" [{'#' * int(status.fraction * width):-<{width}}]"
            self._write(line[:room])
        elif status.stage != self._logged or time.monotonic() > self._next_log:
            self._logged, self._next_log = status.stage, time.monotonic() + _LOG_SECONDS
            self._write(f"{line}\n")

    def close(self, status: Status | None) -> None:
        """Leave `status` as the last word, or else nothing."""
        self._write(f"{_line(status)}\n" if status and status.stage != self._logged else "")

    def _write(self, text: str) -> None:
        self._stream.write(f"\r\x1b[K{text}" if self.live else text)
        self._stream.flush()


def _line(status: Status) -> str:
    late = f", {counted(len(status.late), 'worker')} late" if status.late else ""
    return f"gcepc: {status.stage}: {status.detail}{late}"
