"""Progress on standard error: one line that is redrawn on a terminal, or lines in a log."""

from __future__ import annotations

import os
import time
from typing import TextIO

from .status import Status

_BAR = 20
_LOG_SECONDS = 30.0
_MOST_NAMED = 3


class Console:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self.live = stream.isatty() and os.environ.get("TERM") != "dumb"
        self._linked = False
        self._logged = ""
        self._logged_silent: set[str] = set()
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
        elif self._is_news(status) or time.monotonic() > self._next_log:
            self._logged_silent = set(status.silent)
            self._logged, self._next_log = status.stage, time.monotonic() + _LOG_SECONDS
            self._write(f"{line}\n")

    def close(self, status: Status | None) -> None:
        """Leave `status` as the last word, or else nothing."""
        self._write(f"{_line(status)}\n" if status and status.stage != self._logged else "")

    def _is_news(self, status: Status) -> bool:
        return status.stage != self._logged or status.silent.keys() != self._logged_silent

    def _write(self, text: str) -> None:
        self._stream.write(f"\r\x1b[K{text}" if self.live else text)
        self._stream.flush()


def _line(status: Status) -> str:
    # Warnings come first, since a terminal cuts off the end.
    parts = [*status.warnings(_MOST_NAMED), f"{status.stage}: {status.detail}"]
    return f"gcepc: {'; '.join(parts)}"
