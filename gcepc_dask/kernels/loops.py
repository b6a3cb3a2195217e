"""The compiled inner loops. They release the GIL, and are cached on disk.

They check no bounds: their callers size the arrays, and readers have checked the indices.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from gcepc_storage.compiled.intrinsics import prefetch, trailing_zeros
from gcepc_storage.compiled.jit import compiled, inlined, u64

from .rules import CACHED_WIDTH

# How many entries ahead a row of B is requested, so that it arrives before it is needed.
_AHEAD = 6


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


@compiled
def count_met(a_ptr: Any, b_ptr: Any) -> tuple[int, int, int]:
    """The rows that have entries in both A and B, and those entries of each."""
    rows = left = right = 0
    for row in range(u64(len(a_ptr) - 1)):
        own, other = a_ptr[row + u64(1)] - a_ptr[row], b_ptr[row + u64(1)] - b_ptr[row]
        met = (own > 0) & (other > 0)
        rows, left, right = rows + met, left + met * own, right + met * other
    return rows, left, right


@compiled
def keep_met(block: Any, other_ptr: Any, out: Any) -> None:
    """Copy those rows of a block."""
    (ptr, col, val), (out_ptr, out_col, out_val), kept, to = block, out, u64(0), u64(0)
    for row in range(u64(len(ptr) - 1)):
        if (ptr[row + u64(1)] > ptr[row]) & (other_ptr[row + u64(1)] > other_ptr[row]):
            for at in range(u64(ptr[row]), u64(ptr[row + u64(1)])):
                out_col[to], out_val[to] = col[at], val[at]
                to += u64(1)
            kept += u64(1)
            out_ptr[kept] = to


@compiled
def link_rows(a_row: Any, b_ptr: Any, spans: Any) -> None:
    """The spans of `link`, for entries of A that are in the order of its columns already."""
    last = u64(max(0, len(a_row) - 1))
    for at in range(u64(len(a_row))):
        prefetch(b_ptr, a_row[min(u64(at) + u64(16), last)])
        row = u64(a_row[at])
        spans[u64(2) * u64(at)], spans[u64(2) * u64(at) + u64(1)] = b_ptr[row], b_ptr[row + u64(1)]


@inlined
def _add_entry(at: Any, spans: Any, val: Any, b_col: Any, b_val: Any, row: Any) -> None:
    """Add the products of one linked entry to a dense row."""
    soon = u64(spans[u64(2) * (at + u64(_AHEAD))])
    for line in range(3):
        prefetch(b_col, soon + u64(16 * line))
    for line in range(6):
        prefetch(b_val, soon + u64(8 * line))
    factor = val[at]
    for j in range(u64(spans[u64(2) * at]), u64(spans[u64(2) * at + u64(1)])):
        row[u64(b_col[j])] += factor * b_val[j]


@compiled
def add_linked(ptr: Any, spans: Any, val: Any, b_col: Any, b_val: Any, out: Any) -> None:
    """out += AᵀB, one row of `out` at a time, so that the row stays in the nearest cache."""
    width = out.shape[1]
    for i in range(out.shape[0]):
        # The next row is fetched meanwhile, in order: hit at random, it would come line by line.
        row, coming, entries = out[i], (i + 1) * width, ptr[i + 1] - ptr[i]
        lines = min(16, width // 8 // max(1, entries) + 1)
        for at in range(u64(ptr[i]), u64(ptr[i + 1])):
            if coming < (i + 2) * width:
                for _ in range(lines):
                    prefetch(out, coming)
                    coming += 8
            _add_entry(at, spans, val, b_col, b_val, row)


@inlined
def _gather_row(row: Any, out_col: Any, out_val: Any, filled: Any) -> Any:
    """Append a dense row's non-zeros, with no branch to mispredict. Needs one spare place."""
    for column in range(u64(len(row))):
        out_col[filled], out_val[filled] = column, row[column]
        filled += u64(row[column] != 0)
    return filled


@inlined
def _add_marking(low: Any, high: Any, linked: Any, b: Any, work: Any, thin: bool) -> None:
    """Sum a row in the dense one. Mark each place that is hit, and if `thin`, its word of marks."""
    (_, spans, val), (b_col, b_val), (row, marks, words, _) = linked, b, work
    for at in range(low, high):
        soon = u64(spans[u64(2) * (at + u64(_AHEAD))])
        prefetch(b_col, soon)
        prefetch(b_val, soon)
        factor = val[at]
        for j in range(u64(spans[u64(2) * at]), u64(spans[u64(2) * at + u64(1)])):
            column = u64(b_col[j])
            row[column] += factor * b_val[j]
            marks[column >> u64(6)] |= u64(1) << (column & u64(63))
            if thin:
                words[column >> u64(12)] |= u64(1) << (column >> u64(6) & u64(63))


@inlined
def _move_entry(row: Any, column: Any, out: Any, filled: Any) -> Any:
    value, row[column] = row[column], 0
    out[1][filled], out[2][filled] = column, value
    return filled + u64(value != 0)


@inlined
def _gather_marked(work: Any, out: Any, filled: Any) -> Any:
    """Append the marked places of the dense row in order, and clear them."""
    row, marks = work[0], work[1]
    for word in range(u64(len(marks))):
        bits = marks[word]
        if bits:
            marks[word] = 0
            while bits:
                filled = _move_entry(row, u64(word) * u64(64) + trailing_zeros(bits), out, filled)
                bits &= bits - u64(1)
    return filled


@inlined
def _gather_thin(work: Any, out: Any, filled: Any) -> Any:
    """The same where few words have over two marks, so that a branch on each would mispredict.

    Needs one spare place.
    """
    (row, marks, words, _), found, stop = work, out[1], filled
    for group in range(u64(len(words))):
        hit, words[group] = words[group], 0
        while hit:
            word = u64(group) * u64(64) + trailing_zeros(hit)
            hit &= hit - u64(1)
            bits, marks[word], first = marks[word], 0, word * u64(64)
            found[stop] = first + trailing_zeros(bits)
            bits &= bits - u64(1)
            found[stop + u64(1)] = first + trailing_zeros(bits | u64(2**63))
            stop += u64(1) + u64(bits != 0)
            bits &= bits - u64(1)
            while bits:
                found[stop] = first + trailing_zeros(bits)
                bits &= bits - u64(1)
                stop += u64(1)
    for at in range(filled, stop):
        filled = _move_entry(row, u64(found[at]), out, filled)
    return filled


@inlined
def _hashed_row(
    low: Any, high: Any, size: int, linked: Any, b: Any, table: Any, out: Any, filled: Any
) -> Any:
    """Sum a row where it will lie in `out`, and find its entries by `size` places of `table`."""
    (_, spans, val), (b_col, b_val), (_, out_col, out_val) = linked, b, out
    mask, start, zero = u64(size - 1), filled, False
    for at in range(low, high):
        soon = u64(spans[u64(2) * (at + u64(_AHEAD))])
        prefetch(b_col, soon)
        prefetch(b_val, soon)
        prefetch(b_val, soon + u64(7))
        for j in range(u64(spans[u64(2) * at]), u64(spans[u64(2) * at + u64(1)])):
            column, product = b_col[j], val[at] * b_val[j]
            place = (u64(column) * u64(0x9E3779B97F4A7C15) >> u64(32)) & mask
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
    return filled


@compiled
def sparse_rows(rows: Any, width: int, linked: Any, b: Any, work: Any, out: Any) -> int:
    """Compute the `rows` of AᵀB, until `out` is full; return how many.

    `work` holds a dense row, two levels of marks and a hash table, which come and are left zeroed.
    Only rows that have many products for their width touch the first three, which may be empty if
    there are none. Zeros are dropped, as SciPy drops them.
    """
    (ptr, spans, val), (b_col, b_val), (out_ptr, out_col, out_val) = linked, b, out
    (row, _, _, table), filled, done, used = work, u64(0), 0, 0
    out_ptr[0] = 0
    while done < min(rows[1] - rows[0], len(out_ptr) - 1):
        low, high = u64(ptr[rows[0] + done]), u64(ptr[rows[0] + done + 1])
        products = 0
        for at in range(low, high):
            products += spans[u64(2) * at + u64(1)] - spans[u64(2) * at]
        if np.int64(filled) + min(products, width) >= len(out_col):
            break
        if high - low == 1:
            for j in range(u64(spans[u64(2) * low]), u64(spans[u64(2) * low + u64(1)])):
                out_col[filled], out_val[filled] = b_col[j], val[low] * b_val[j]
                filled += u64(out_val[filled] != 0)
        elif products >= width:
            for at in range(low, high):
                _add_entry(at, spans, val, b_col, b_val, row)
            filled = _gather_row(row, out_col, out_val, filled)
            row[:] = 0
        elif products * (32 if width <= CACHED_WIDTH else 4) >= width:
            _add_marking(low, high, linked, b, work, False)
            filled = _gather_marked(work, out, filled)
        elif products * 512 >= width and width <= CACHED_WIDTH:
            _add_marking(low, high, linked, b, work, True)
            filled = _gather_thin(work, out, filled)
        elif products:
            size = 256
            while size < min(8 * products, 2**16) or size < 2 * products:
                size *= 2
            used = max(used, size)
            filled = _hashed_row(low, high, size, linked, b, table, out, filled)
        done += 1
        out_ptr[done] = filled
    table[:used] = 0
    return done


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
    for row in range(u64(b.shape[0])):
        source = b[row]
        for at in range(u64(a_ptr[row]), u64(a_ptr[row + u64(1)])):
            factor, target = a_val[at], out[u64(a_col[at])]
            if width == 1:
                target[0] += factor * source[0]
            else:
                soon = u64(a_col[min(at + u64(2 * _AHEAD), last)]) * width
                for j in range(u64(0), min(width, u64(64)), u64(8)):
                    prefetch(out, soon + u64(j))
                for j in range(width):
                    target[j] += factor * source[j]


@compiled
def rows_times_dense(a_ptr: Any, a_col: Any, a_val: Any, b: Any, out: Any) -> None:
    """out = A·B for sparse A and dense B, four entries at a time."""
    width, last = u64(b.shape[1]), u64(max(0, len(a_col) - 1))
    for row in range(out.shape[0]):
        target, at, stop = out[row], u64(a_ptr[row]), u64(a_ptr[row + 1])
        for j in range(width):
            target[j] = 0
        while at + u64(4) <= stop:
            for ahead in range(8, 12):
                soon = u64(a_col[min(at + u64(ahead), last)]) * width
                for j in range(u64(0), min(width, u64(64)), u64(8)):
                    prefetch(b, soon + u64(j))
            col, val = a_col[at:], a_val[at:]
            p, q, r, s = b[u64(col[0])], b[u64(col[1])], b[u64(col[2])], b[u64(col[3])]
            w, x, y, z = val[0], val[1], val[2], val[3]
            for j in range(width):
                target[j] = target[j] + w * p[j] + x * q[j] + y * r[j] + z * s[j]
            at += u64(4)
        for rest in range(at, stop):
            factor, source = a_val[rest], b[u64(a_col[rest])]
            for j in range(width):
                target[j] += factor * source[j]


@compiled
def scale_entries(values: Any, columns: Any, factors: Any, out: Any) -> None:
    for at in range(len(values)):
        out[at] = values[at] * factors[u64(columns[at])]


@compiled
def carry(part: Any, total: Any, upper: bool) -> None:
    """Add `part`, or its upper triangle, to `total`, and zero it."""
    for i in range(part.shape[0]):
        for j in range(u64(i if upper else 0), u64(part.shape[1])):
            total[i, j] += part[i, j]
            part[i, j] = 0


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
