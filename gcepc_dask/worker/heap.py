"""Letting the C library keep a little freed memory while our tasks run.

A Dask nanny sets MALLOC_TRIM_THRESHOLD_, which also stops glibc from adapting to a program. Every
temporary array of over 128 KiB then lands on fresh pages, which adds a tenth to a streamed pass.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import os
import platform
import threading
from collections.abc import Iterator
from typing import NamedTuple

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


class _Thresholds(NamedTuple):
    trim: int
    """So many free bytes may lie at the top of the heap."""
    mmap: int
    """From this size on, an allocation has pages of its own."""

    def apply(self) -> None:
        mallopt = _library().mallopt
        mallopt(_M_TRIM_THRESHOLD, self.trim)
        mallopt(_M_MMAP_THRESHOLD, self.mmap)


_WHILE_WORKING = _Thresholds(trim=8 * 2**20, mmap=2 * 2**20)
_lock, _running = threading.Lock(), 0


@functools.cache
def _library() -> ctypes.CDLL:
    return ctypes.CDLL(None)


@functools.cache
def _set_by_dask() -> _Thresholds | None:
    """Those of the process, if they are a nanny's and nobody has chosen others."""
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    chosen = {"MALLOC_MMAP_THRESHOLD_", "GLIBC_TUNABLES", "LD_PRELOAD"} & os.environ.keys()
    is_low = trim.isdigit() and int(trim) < _WHILE_WORKING.trim
    if is_low and not chosen and platform.libc_ver()[0] == "glibc":
        return _Thresholds(int(trim), mmap=2**17)
    return None


@contextlib.contextmanager
def roomy_heap() -> Iterator[None]:
    """The setting is one for the whole process, and the last task to end puts it back."""
    global _running
    if not (usual := _set_by_dask()):
        yield
        return
    with _lock:
        _running += 1
        _WHILE_WORKING.apply()
    try:
        yield
    finally:
        with _lock:
            _running -= 1
            if not _running:
                usual.apply()
