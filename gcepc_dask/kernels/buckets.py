"""Dealing entries to buckets in one pass, so that a later task reads only its own."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from gcepc_storage.compiled.intrinsics import prefetch
from gcepc_storage.compiled.jit import compiled, inlined, u64
from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block

_COLUMN_BITS = 36
KEY_SPACE = 2**62
"""A dealt entry's key is its row within its band, and then its column in `_COLUMN_BITS`."""
TALLEST_BAND = 2**22


def _finder(edges: np.ndarray) -> tuple[np.ndarray, int, np.ndarray]:
    """What `_bucket` needs to place an index among ranges that begin at 0."""
    shift = max(0, int(edges[-1]).bit_length() - 14)
    starts = np.arange((int(edges[-1]) >> shift) + 1) << shift
    return np.searchsorted(edges, starts, side="right").astype(np.int32) - 1, shift, edges


@inlined
def _bucket(index: Any, finder: Any) -> Any:
    table, shift, edges = finder
    bucket = u64(table[u64(index) >> u64(shift)])
    while edges[bucket + u64(1)] <= index:
        bucket += u64(1)
    return bucket


@compiled
def _count_pairs(
    first: int, a: Any, b_ptr: Any, finder: Any, most: int, last: Any, counts: Any
) -> int:
    """Count each bucket's rows and entries from the row `first` on; stop at `most` entries."""
    (a_ptr, a_col, _), total = a, 0
    for row in range(first, len(a_ptr) - 1):
        length = b_ptr[row + 1] - b_ptr[row]
        for at in range(u64(a_ptr[row]), u64(a_ptr[row + 1] if length else 0)):
            bucket = _bucket(a_col[at], finder)
            new = last[bucket] != row
            last[bucket] = row
            counts[bucket, 0] += new
            counts[bucket, 1] += 1
            counts[bucket, 2] += new * length
            total += 1 + new * (length + 1)
        if total >= most:
            return row + 1
    return len(a_ptr) - 1


@compiled
def _deal_pairs(rows: Any, a: Any, b: Any, finder: Any, last: Any, next_: Any, out: Any) -> None:
    (a_ptr, a_col, a_val), (b_ptr, b_col, b_val) = a, b
    (left_ptr, left_col, left_val), (right_ptr, right_col, right_val) = out
    for row in range(rows[0], rows[1]):
        start, length = u64(b_ptr[row]), u64(b_ptr[row + 1] - b_ptr[row])
        for at in range(u64(a_ptr[row]), u64(a_ptr[row + 1] if length else 0)):
            bucket = _bucket(a_col[at], finder)
            if last[bucket] != row:
                last[bucket] = row
                line, to = u64(next_[bucket, 0]), u64(next_[bucket, 2])
                left_ptr[line], right_ptr[line] = next_[bucket, 1], to
                for j in range(length):
                    right_col[to + j], right_val[to + j] = b_col[start + j], b_val[start + j]
                next_[bucket, 0], next_[bucket, 2] = line + u64(1), to + length
            to = u64(next_[bucket, 1])
            left_col[to], left_val[to] = a_col[at], a_val[at]
            next_[bucket, 1] += 1


def _arrays(block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Values are only moved, so one compiled loop serves all types of a size."""
    size = block.dtype.itemsize
    return block.indptr, block.indices, block.data.view("c16" if size == 16 else f"u{size}")


def _empty(height: int, entries: int, width: int, dtype: Any) -> Block:
    index = blocks.index_dtype(height, entries, width)
    ptr, col = blocks.allocate(height + 1, index), blocks.allocate(entries, index)
    ptr[-1] = entries
    return blocks.csr(blocks.allocate(entries, dtype), col, ptr, width)


def joined(
    a: Block, b: Block, edges: np.ndarray, limit: int
) -> Iterator[tuple[Block, Block, np.ndarray]]:
    """For each panel of a, between `edges`: its entries, beside the rows of b that they meet.

    Each result takes about `limit` bytes at most. It is two blocks, whose rows go panel by panel,
    and for each panel the number of those rows and of their entries in either.
    """
    finder, first = _finder(edges), 0
    most = limit // (max(a.dtype.itemsize, b.dtype.itemsize) + 4)
    while first < a.shape[0]:
        counts, last = np.zeros((len(edges) - 1, 3), np.int64), np.full(len(edges), -1)
        stop = _count_pairs(first, _arrays(a), b.indptr, finder, most, last, counts)
        height, *entries = counts.sum(axis=0).tolist()
        if height:
            left, right = (
                _empty(height, size, x.shape[1], x.dtype)
                for size, x in zip(entries, (a, b), strict=True)
            )
            starts, out = counts.cumsum(axis=0) - counts, (_arrays(left), _arrays(right))
            last[:] = -1
            _deal_pairs((first, stop), _arrays(a), _arrays(b), finder, last, starts, out)
            yield left, right, counts
            del left, right, out
        first = stop


@compiled
def _deal_entries(block: Any, corner: Any, by_rows: bool, finder: Any, out: Any) -> None:
    (ptr, minor, val), (out_ptr, out_key, out_val) = block, out
    for filling in range(2):
        for major in range(len(ptr) - 1):
            for at in range(u64(ptr[major]), u64(ptr[major + 1])):
                row = corner[0] + (major if by_rows else np.int64(minor[at]))
                band = _bucket(row, finder)
                if not filling:
                    out_ptr[band + u64(2)] += 1
                    continue
                column = corner[1] + (np.int64(minor[at]) if by_rows else major)
                to = u64(out_ptr[band + u64(1)])
                out_ptr[band + u64(1)] += 1
                out_key[to], out_val[to] = (row - finder[2][band]) << _COLUMN_BITS | column, val[at]
        for band in range(2, 0 if filling else len(out_ptr)):
            out_ptr[band] += out_ptr[band - 1]


def by_bands(block: Block, row: int, col: int, edges: np.ndarray) -> Block:
    """The entries of a CSR or CSC block at (`row`, `col`), with a row of keys for each band."""
    dealt = _empty(len(edges), block.nnz, KEY_SPACE, block.dtype)
    dealt.indptr[-1] = 0
    by_rows = block.format == "csr"
    _deal_entries(_arrays(block), (row, col), by_rows, _finder(edges), _arrays(dealt))
    return blocks.csr(dealt.data, dealt.indices, dealt.indptr[:-1], KEY_SPACE)


def rows_of(keys: np.ndarray) -> np.ndarray:
    """Within their band."""
    return keys >> _COLUMN_BITS


@compiled
def _place(dealt: Any, rows: Any, finder: Any, filling: bool, out: Any) -> None:
    (_, keys, val), (out_ptr, out_col, out_val) = dealt, out
    for at in range(len(keys)):
        row, column = keys[at] >> _COLUMN_BITS, keys[at] & (2**_COLUMN_BITS - 1)
        if rows[0] <= row < rows[1]:
            panel = _bucket(column, finder)
            line = panel * u64(rows[1] - rows[0]) + u64(row - rows[0] + 2 - filling)
            if filling:
                to = u64(out_ptr[line])
                out_col[to], out_val[to] = column - finder[2][panel], val[at]
            out_ptr[line] += 1


def sorted_panels(dealt: list[Block], rows: range, edges: np.ndarray) -> Iterator[Block]:
    """Some `rows` of a band, from its dealt entries, as a block for each panel between `edges`."""
    finder, window, widths = _finder(edges), (rows.start, rows.stop), np.diff(edges).tolist()
    whole = _empty(
        len(rows) * len(widths) + 1, sum(x.nnz for x in dealt), max(widths), dealt[0].dtype
    )
    whole.indptr[-1] = 0
    for filling in False, True:
        for part in dealt:
            _place(_arrays(part), window, finder, filling, _arrays(whole))
        if not filling:
            np.cumsum(whole.indptr, out=whole.indptr)
    for number, width in enumerate(widths):
        offsets = whole.indptr[number * len(rows) : (number + 1) * len(rows) + 1]
        entries = slice(offsets[0], offsets[-1])
        yield blocks.csr(whole.data[entries], whole.indices[entries], offsets - offsets[0], width)


@compiled
def _add_dealt(keys: Any, val: Any, first: int, b: Any, out: Any) -> None:
    width, last, mask = u64(b.shape[1]), len(keys) - 1, 2**_COLUMN_BITS - 1
    for at in range(len(keys)):
        soon = keys[min(at + 12, last)]
        for j in range(u64(0), min(width, u64(64)), u64(8)):
            prefetch(b, u64(soon >> _COLUMN_BITS) * width + u64(j))
            prefetch(out, u64((soon & mask) - first) * width + u64(j))
        source, target = b[u64(keys[at] >> _COLUMN_BITS)], out[u64((keys[at] & mask) - first)]
        factor = val[at]
        for j in range(width):
            target[j] += factor * source[j]


def add_dealt(dealt: Block, band: int, first: int, b: np.ndarray, out: np.ndarray) -> None:
    """out += AᵀB over one band of `dealt`, whose dense rows are `b`. `out` starts at `first`."""
    entries = slice(*dealt.indptr[band : band + 2])
    _add_dealt(dealt.indices[entries], dealt.data[entries], first, b, out)
