"""NumPy's `repeat` for the entries of a sparse block, in a fifth of its time."""

from __future__ import annotations

from typing import Any

from .jit import compiled, u64


@compiled
def spread(numbers: Any, offsets: Any, out: Any) -> None:
    """Give each entry the number of its line."""
    for line in range(len(offsets) - 1):
        number = numbers[line]
        for at in range(u64(offsets[line]), u64(offsets[line + 1])):
            out[at] = number
