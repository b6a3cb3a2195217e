"""The compiled inner loops. They release the GIL, and are cached on disk.

They check no bounds: their callers size the arrays, and readers have checked the indices.
"""

from __future__ import annotations

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from gcepc_storage.jit import compiled, u64

# How many entries ahead a row of B is requested, so that it arrives before it is needed.
_AHEAD = 6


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


@compiled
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
def _add_entry(at: Any, spans: Any, val: Any, b_col: Any, b_val: Any, row: Any) -> None:
    """Add the products of one linked entry to a dense row."""
    soon = u64(spans[u64(2) * (at + u64(_AHEAD))])
    for line in range(3):
        _prefetch(b_col, soon + u64(16 * line))
    for line in range(6):
        _prefetch(b_val, soon + u64(8 * line))
    factor = val[at]
    for j in range(u64(spans[u64(2) * at]), u64(spans[u64(2) * at + u64(1)])):
        row[u64(b_col[j])] += factor * b_val[j]


@compiled
def add_linked(ptr: Any, spans: Any, val: Any, b_col: Any, b_val: Any, out: Any) -> None:
    """out += AᵀB, one row of `out` at a time, so that the row stays in the nearest cache."""
    flat, width = out.reshape(-1), out.shape[1]
    for i in range(out.shape[0]):
        # The next row is fetched meanwhile, in order: hit at random, it would come line by line.
        row, coming, entries = out[i], (i + 1) * width, ptr[i + 1] - ptr[i]
        lines = min(16, width // 8 // max(1, entries) + 1)
        for at in range(u64(ptr[i]), u64(ptr[i + 1])):
            if coming < (i + 2) * width:
                for _ in range(lines):
                    _prefetch(flat, coming)
                    coming += 8
            _add_entry(at, spans, val, b_col, b_val, row)


@numba.njit(inline="always")
def _gather_row(row: Any, out_col: Any, out_val: Any, filled: Any) -> Any:
    """Append a dense row's non-zeros, with no branch to mispredict. Needs one spare place."""
    for column in range(u64(len(row))):
        out_col[filled], out_val[filled] = column, row[column]
        filled += u64(row[column] != 0)
    return filled


@compiled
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
            for at in range(low, high):
                _add_entry(at, spans, val, b_col, b_val, row)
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


@compiled
def compress(dense: Any, out_ptr: Any, out_col: Any, out_val: Any) -> None:
    """The CSR arrays of a dense block. The last two need one place more than there are entries."""
    filled = u64(0)
    out_ptr[0] = 0
    for i in range(dense.shape[0]):
        filled = _gather_row(dense[i], out_col, out_val, filled)
        out_ptr[i + 1] = filled


@compiled
def add_sparse_dense(a_ptr: Any, a_col: Any, a_val: Any, b: Any, out: Any) -> None:
    """out += AᵀB for sparse A and dense B."""
    width, last = u64(b.shape[1]), u64(max(0, len(a_col) - 1))
    flat_b, flat_out = b.reshape(-1), out.reshape(-1)
    for row in range(u64(b.shape[0])):
        source = flat_b[row * width : (row + u64(1)) * width]
        for at in range(u64(a_ptr[row]), u64(a_ptr[row + u64(1)])):
            factor, to = a_val[at], u64(a_col[at]) * width
            if width == 1:
                flat_out[to] += factor * source[0]
            else:
                soon = u64(a_col[min(at + u64(_AHEAD), last)]) * width
                for j in range(u64(0), min(width, u64(64)), u64(8)):
                    _prefetch(flat_out, soon + u64(j))
                target = flat_out[to : to + width]
                for j in range(width):
                    target[j] += factor * source[j]


@compiled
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
