"""The compiled inner loops. They release the GIL, and are cached on disk.

Indices are read as unsigned, which spares Numba's test for negative ones on every access. The
loops check no bounds: their callers size the arrays, and readers have checked the indices.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

u64: Any = np.uint64

# How many entries ahead a row of B is requested, so that it arrives before it is needed.
_AHEAD = 6


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    options: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # There is nowhere to keep the cache, as in a read-only container.
        return numba.njit(**options)(function)


def _prefetch_code(context: Any, array: Any, index: Any) -> Any:
    """Ask for `array[index]` to be brought into the cache. Any index is harmless."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        pointer, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        address = builder.bitcast(builder.gep(data, [arguments[1]]), pointer)
        builder.call(function, [address, word(0), word(3), word(1)])
        return context.get_dummy_value()

    return numba.types.void(array, index), generate


_prefetch: Any = intrinsic(_prefetch_code)


@_compiled
def link(
    a_ptr: Any, a_col: Any, a_val: Any, b_ptr: Any, upper: bool, ptr: Any, spans: Any, val: Any
) -> None:
    """Sort A's entries by column into `val`, each beside the span of B's entries that it meets.

    With `upper`, B has A's sorted pattern, and a span begins at the entry itself.
    `ptr` comes zeroed, two longer than A is wide; its first places end up as the offsets.
    """
    for at in range(len(a_col)):
        ptr[u64(a_col[at]) + u64(2)] += 1
    for column in range(2, len(ptr)):
        ptr[column] += ptr[column - 1]
    for row in range(len(a_ptr) - 1):
        start, stop = b_ptr[row], b_ptr[row + 1]
        for at in range(u64(a_ptr[row]), u64(a_ptr[row + 1])):
            column = u64(a_col[at]) + u64(1)
            to = u64(ptr[column])
            ptr[column] += 1
            spans[u64(2) * to] = at if upper else u64(start)
            spans[u64(2) * to + u64(1)] = stop
            val[to] = a_val[at]


@numba.njit(inline="always")
def _add_row(first: Any, last: Any, spans: Any, val: Any, b_col: Any, b_val: Any, row: Any) -> None:
    """Add the products of the linked entries `first` to `last` to a dense row."""
    for at in range(u64(first), u64(last)):
        soon = u64(spans[u64(2) * (at + u64(_AHEAD))])
        _prefetch(b_col, soon)
        _prefetch(b_col, soon + u64(16))
        for line in range(4):
            _prefetch(b_val, soon + u64(8 * line))
        factor = val[at]
        j, stop = u64(spans[u64(2) * at]), u64(spans[u64(2) * at + u64(1)])
        while j + u64(4) <= stop:
            # The columns of a row are distinct, so four updates can be in flight at once.
            c0, c1 = u64(b_col[j]), u64(b_col[j + u64(1)])
            c2, c3 = u64(b_col[j + u64(2)]), u64(b_col[j + u64(3)])
            v0, v1 = row[c0] + factor * b_val[j], row[c1] + factor * b_val[j + u64(1)]
            v2 = row[c2] + factor * b_val[j + u64(2)]
            v3 = row[c3] + factor * b_val[j + u64(3)]
            row[c0], row[c1], row[c2], row[c3] = v0, v1, v2, v3
            j += u64(4)
        while j < stop:
            row[u64(b_col[j])] += factor * b_val[j]
            j += u64(1)


@_compiled
def add_linked(ptr: Any, spans: Any, val: Any, b_col: Any, b_val: Any, out: Any) -> None:
    """out += AᵀB, one row of `out` at a time, so that the row stays in the nearest cache."""
    for i in range(out.shape[0]):
        _add_row(ptr[i], ptr[i + 1], spans, val, b_col, b_val, out[i])


@numba.njit(inline="always")
def _gather_row(row: Any, out_col: Any, out_val: Any, filled: Any) -> Any:
    """Append a dense row's non-zeros, with no branch to mispredict. Needs one spare place."""
    for column in range(u64(len(row))):
        out_col[filled], out_val[filled] = column, row[column]
        filled += u64(row[column] != 0)
    return filled


@_compiled
def sparse_rows(
    first: int,
    linked: tuple[Any, Any, Any],
    b: tuple[Any, Any],
    row: Any,
    table: Any,
    out: tuple[Any, Any, Any],
) -> int:
    """Compute rows of AᵀB from `first` on, until `out` is full; return how many.

    A row with many products for its width is summed in the dense `row`, which comes and is left
    zeroed. Others are summed where they will lie in `out`, and found again through the hash
    `table`, whose length is a power of two. Zeros are dropped, as SciPy drops them.
    """
    (ptr, spans, val), (b_col, b_val), (out_ptr, out_col, out_val) = linked, b, out
    width, filled = len(row), u64(0)
    table[:] = 0
    out_ptr[0] = 0
    count = min(len(ptr) - 2 - first, len(out_ptr) - 1)
    for done in range(count):
        low, high = u64(ptr[first + done]), u64(ptr[first + done + 1])
        products = 0
        for at in range(low, high):
            products += spans[u64(2) * at + u64(1)] - spans[u64(2) * at]
        if np.int64(filled) + min(products, width) >= len(out_col):
            return done
        if 8 * products >= width or 4 * products > len(table):
            _add_row(low, high, spans, val, b_col, b_val, row)
            filled = _gather_row(row, out_col, out_val, filled)
            row[:] = 0
        else:
            size, start, zero = 256, filled, False
            while size < 8 * products and size < len(table):
                size *= 2
            mask = u64(size - 1)
            for at in range(low, high):
                soon = u64(spans[u64(2) * (at + u64(_AHEAD))])
                _prefetch(b_col, soon)
                _prefetch(b_val, soon)
                _prefetch(b_val, soon + u64(7))
                for j in range(u64(spans[u64(2) * at]), u64(spans[u64(2) * at + u64(1)])):
                    column, product = b_col[j], val[at] * b_val[j]
                    place = (u64(column) * u64(0x9E3779B97F4A7C15) >> u64(40)) & mask
                    # The table holds positions plus one, so those of earlier rows look empty.
                    while u64(table[place]) > start and out_col[u64(table[place] - 1)] != column:
                        place = (place + u64(1)) & mask
                    if u64(table[place]) > start:
                        product += out_val[u64(table[place] - 1)]
                        out_val[u64(table[place] - 1)] = product
                    else:
                        out_col[filled], out_val[filled] = column, product
                        filled += u64(1)
                        table[place] = filled
                    zero |= product == 0
            if zero:
                stop, filled = filled, start
                for at in range(start, stop):
                    out_col[filled], out_val[filled] = out_col[at], out_val[at]
                    filled += u64(out_val[at] != 0)
                table[:size] = 0
        out_ptr[done + 1] = filled
    return count


@_compiled
def compress(dense: Any, out_ptr: Any, out_col: Any, out_val: Any) -> None:
    """The CSR arrays of a dense block. The last two need one place more than there are entries."""
    filled = u64(0)
    out_ptr[0] = 0
    for i in range(dense.shape[0]):
        filled = _gather_row(dense[i], out_col, out_val, filled)
        out_ptr[i + 1] = filled


@_compiled
def add_sparse_dense(a_ptr: Any, a_col: Any, a_val: Any, b: Any, out: Any) -> None:
    """out += AᵀB for sparse A and dense B."""
    width = u64(b.shape[1])
    flat_b, flat_out = b.reshape(-1), out.reshape(-1)
    for row in range(u64(b.shape[0])):
        source = flat_b[row * width : (row + u64(1)) * width]
        for at in range(u64(a_ptr[row]), u64(a_ptr[row + u64(1)])):
            factor, to = a_val[at], u64(a_col[at]) * width
            if width == 1:
                flat_out[to] += factor * source[0]
            else:
                target = flat_out[to : to + width]
                for j in range(width):
                    target[j] += factor * source[j]


@_compiled
def mirror_upper(square: Any) -> None:
    """Copy the upper triangle onto the lower, in blocks that fit the cache."""
    size = square.shape[0]
    for top in range(0, size, 32):
        for left in range(0, top + 1, 32):
            for i in range(top, min(top + 32, size)):
                for j in range(left, min(left + 32, i)):
                    square[u64(i), u64(j)] = square[u64(j), u64(i)]


def pad_for_lookahead(entries: int) -> int:
    """The length of a `spans` array for this many entries."""
    return 2 * (entries + _AHEAD)
