"""How many rows to give a compiled loop at a time, when their work is not known beforehand."""

from __future__ import annotations

import time
from collections.abc import Iterator

_FIRST_ROWS, _QUICK_SECONDS = 256, 0.02
_PARTS, _QUICK_PART_SECONDS = 16, 0.1


def paced(most: int) -> Iterator[int]:
    """Counts that grow while the calls are quick. Only between calls can a task stop or save."""
    count = min(_FIRST_ROWS, most)
    while True:
        began = time.monotonic()
        yield count
        if time.monotonic() - began < _QUICK_SECONDS:
            count = min(4 * count, most)


def parts_if_slow(height: int) -> Iterator[range]:
    """Rows that are best taken all at once, in parts. If the first is quick, the rest is one."""
    top, step = 0, -(-height // _PARTS)
    while top < height:
        began, part = time.monotonic(), range(top, min(top + step, height))
        yield part
        if not top and time.monotonic() - began < _QUICK_PART_SECONDS:
            step = height
        top = part.stop
