"""The best k entries of a row, as a heap whose root is the worst of them."""

from __future__ import annotations

from typing import Any

from gcepc_storage.compiled.jit import compiled, inlined, u64
from gcepc_storage.matrices.ranking import Order

LARGEST, SMALLEST, MAGNITUDE = map(int, Order)


@inlined
def merit(order: int, value: Any) -> Any:
    """As `Order.merits`."""
    if order == LARGEST:
        return value
    return -value if order == SMALLEST else abs(value)


@inlined
def _worse(order: int, value: Any, column: Any, other: Any, other_column: Any) -> Any:
    value, other = merit(order, value), merit(order, other)
    return (value < other) | ((value == other) & (column > other_column))


@compiled
def _sift(
    order: int, cols: Any, vals: Any, start: int, size: int, at: int, column: Any, value: Any
) -> None:
    """Put an entry at or below the place `at`."""
    while 2 * at + 1 < size:
        left, right = u64(start + 2 * at + 1), u64(start + min(2 * at + 2, size - 1))
        # Which child is the worse cannot be foreseen, so that takes no branch.
        child = 2 * at + 1 + _worse(order, vals[right], cols[right], vals[left], cols[left])
        here = u64(start + child)
        if not _worse(order, vals[here], cols[here], value, column):
            break
        cols[u64(start + at)], vals[u64(start + at)], at = cols[here], vals[here], child
    cols[start + at], vals[start + at] = column, value


@inlined
def offer(
    order: int, cols: Any, vals: Any, start: int, size: int, k: int, column: int, value: Any
) -> Any:
    """Offer an entry to the `size` from `start` on, and return their new number.

    Once they are `k`, they are a heap, and `vals[start]` is the value to beat.
    """
    if size < k:
        cols[u64(start + size)], vals[u64(start + size)] = column, value
        if size + 1 == k:
            _make_heap(order, cols, vals, start, k)
    elif _worse(order, vals[start], cols[start], value, column):
        _sift(order, cols, vals, start, k, 0, column, value)
    return min(k, size + 1)


@compiled
def _make_heap(order: int, cols: Any, vals: Any, start: int, k: int) -> None:
    for at in range(k // 2 - 1, -1, -1):
        _sift(order, cols, vals, start, k, at, cols[start + at], vals[start + at])
