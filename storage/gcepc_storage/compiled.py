"""Compiling with Numba, and the one loop that reading needs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

u64: Any = np.uint64
"""Indices are read as unsigned, which spares Numba's test for negative ones on every access."""


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, without the GIL, and keep the code on disk."""
    options: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # There is nowhere to keep the cache, as in a read-only container.
        return numba.njit(**options)(function)


@compiled
def keep_columns(
    ends: Any, cols: Any, values: Any, first: int, width: int, filled: int, out: tuple[Any, ...]
) -> int:
    """Append to `out` the entries whose column is among the `width` from `first` on.

    `ends` are the positions at which rows end; the count at each is noted. Entries after the
    last belong to a row that goes on. Every entry is written and only some are counted, so that
    there is no branch to mispredict. Returns the new count.
    """
    out_ends, out_cols, out_values = out
    at, to = u64(0), u64(filled)
    for row in range(len(ends) + 1):
        end = u64(ends[row] if row < len(ends) else len(cols))
        while at < end:
            column = np.int64(cols[at]) - first
            out_cols[to], out_values[to] = column, values[at]
            to += u64(u64(column) < u64(width))
            at += u64(1)
        if row < len(ends):
            out_ends[row] = to
    return np.int64(to)  # type: ignore[return-value]
