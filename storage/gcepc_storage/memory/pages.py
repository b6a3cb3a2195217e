"""Memory for large arrays: huge pages, which a task uses again once their array is gone.

Dask's workers hand freed memory straight back to the system, so every slab would land on fresh
pages. Faulting those in 4 kB at a time took as long as a sparse product's arithmetic, and even
huge ones take twice as long to clear as a packed slab takes to decode.
"""

from __future__ import annotations

import contextlib
import contextvars
import mmap
from collections.abc import Iterator

import numpy as np

HUGE_PAGE = 2**21
HAS_HUGE_PAGES = hasattr(mmap, "MADV_HUGEPAGE")

# The arrays of one slab. A task's budget counts the slab before the one that it reads.
_MOST_SPARE_BYTES = 24 * 2**20


def _fresh(size: int) -> np.ndarray:
    try:
        memory = mmap.mmap(-1, size + HUGE_PAGE, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    except (OSError, OverflowError):
        raise MemoryError(f"{size:,} bytes cannot be allocated") from None
    with contextlib.suppress(OSError):
        memory.madvise(mmap.MADV_HUGEPAGE)
    skip = -np.frombuffer(memory, np.uint8, 1).ctypes.data % HUGE_PAGE
    return np.frombuffer(memory, np.uint8, size, skip)


class _Spares:
    """Pages whose arrays are gone. Any thread may add to them, and one takes from them."""

    def __init__(self) -> None:
        self._pages: list[np.ndarray] = []
        self._closed = False

    def add(self, pages: np.ndarray) -> None:
        if not self._closed and sum(map(len, [pages, *self._pages])) <= _MOST_SPARE_BYTES:
            self._pages.append(pages)

    def take(self, size: int) -> np.ndarray | None:
        """Pages for `size` bytes. If none suit, as many are freed as fresh ones will take."""
        for at, pages in enumerate(self._pages):
            if size <= len(pages) <= size + HUGE_PAGE:
                return self._pages.pop(at)
        while self._pages and size > 0:
            size -= len(self._pages.pop(0))
        return None

    def close(self) -> None:
        self._closed = True
        self._pages.clear()


class _Loan:
    """The base of an array and of all its views, which gives the pages back when they are gone."""

    def __init__(self, pages: np.ndarray, items: np.ndarray, spares: _Spares | None) -> None:
        self._pages, self._spares = pages, spares
        self.__array_interface__ = items.__array_interface__

    def __del__(self) -> None:
        if self._spares:
            self._spares.add(self._pages)


_spares: contextvars.ContextVar[_Spares] = contextvars.ContextVar("spares")


@contextlib.contextmanager
def reusing() -> Iterator[None]:
    """Within this block, `room` gives pages again that it has given before."""
    spares = _Spares()
    token = _spares.set(spares)
    try:
        yield
    finally:
        _spares.reset(token)
        spares.close()


def room(count: int, dtype: np.dtype, zeroed: bool) -> np.ndarray:
    """So many items. Unless they are `zeroed`, they may hold anything."""
    size, spares = count * dtype.itemsize, _spares.get(None)
    rounded = size + -size % HUGE_PAGE
    pages = spares.take(rounded) if spares else None
    if pages is None:
        pages = _fresh(rounded)
    elif zeroed:
        pages[:size] = 0
    return np.asarray(_Loan(pages, pages[:size].view(dtype), spares))
