"""The compiled loop that picks columns out of CSR rows. Importing it loads Numba."""

from __future__ import annotations

from typing import Any

import numpy as np

from .jit import compiled, u64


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
