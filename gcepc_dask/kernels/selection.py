"""Keeping some of each row's entries: off the diagonal, above a threshold, the k largest."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from gcepc_storage import blocks
from gcepc_storage.blocks import Block
from gcepc_storage.jit import compiled, inlined, u64

from .query import Query


@inlined
def _worse(value: Any, column: Any, other: Any, other_column: Any) -> Any:
    return value < other or (value == other and column > other_column)


@inlined
def _sift(cols: Any, vals: Any, start: int, size: int, at: int, column: Any, value: Any) -> None:
    """Put an entry at or below the place `at` of a heap whose root is its worst entry."""
    while 2 * at + 1 < size:
        child = 2 * at + 1
        here = start + child
        if child + 1 < size and _worse(vals[here + 1], cols[here + 1], vals[here], cols[here]):
            child, here = child + 1, here + 1
        if not _worse(vals[here], cols[here], value, column):
            break
        cols[start + at], vals[start + at], at = cols[here], vals[here], child
    cols[start + at], vals[start + at] = column, value


@compiled
def offer(cols: Any, vals: Any, start: int, size: int, k: int, column: int, value: Any) -> int:
    """Offer an entry to the `size` from `start` on, and return their new number.

    Once they are `k`, they are a heap, and `vals[start]` is the value to beat.
    """
    if size == k:
        if _worse(vals[start], cols[start], value, column):
            _sift(cols, vals, start, k, 0, column, value)
        return k
    cols[start + size], vals[start + size] = column, value
    if size + 1 == k:
        for at in range(k // 2 - 1, -1, -1):
            _sift(cols, vals, start, k, at, cols[start + at], vals[start + at])
    return size + 1


@compiled
def _select_sparse(block: Any, first: int, rule: Any, floors: Any, out: Any) -> None:
    (ptr, col, val), (k, diagonal), (out_ptr, out_col, out_val) = block, rule, out
    for row in range(len(ptr) - 1):
        start, size, floor = out_ptr[row], 0, floors[row]
        for at in range(u64(ptr[row]), u64(ptr[row + 1])):
            value, column = val[at], np.int64(col[at]) + first
            if value >= floor and value != 0 and column != row + diagonal:
                size = offer(out_col, out_val, start, size, k, column, value)
                floor = out_val[start] if size == k else floor
        out_ptr[row + 1] = start + size


@compiled
def _select_dense(block: Any, first: int, rule: Any, floors: Any, out: Any) -> None:
    (k, diagonal), (out_ptr, out_col, out_val) = rule, out
    for row in range(block.shape[0]):
        start, size, floor, values = out_ptr[row], 0, floors[row], block[row]
        for at in range(len(values)):
            if values[at] >= floor and values[at] != 0 and at + first != row + diagonal:
                size = offer(out_col, out_val, start, size, k, at + first, values[at])
                floor = out_val[start] if size == k else floor
        out_ptr[row + 1] = start + size


class Selection:
    """A query's selection within a tile that is `width` wide, for values of `dtype`.

    The tile's row r meets the product's diagonal in its column r + `diagonal`. Blocks are placed
    by their first row and column in the tile, and what is kept of them spans its whole width.
    """

    def __init__(self, query: Query, width: int, diagonal: int, dtype: np.dtype) -> None:
        self.width, self.dtype = width, dtype
        self.k = min(query.top_k or width, width)
        self._diagonal = -(2**62) if query.diagonal else diagonal
        self._lowest: float = -math.inf if query.threshold is None else query.threshold
        self._none = False
        if dtype.kind == "i":
            self._none = self._lowest >= 2**63
            self._lowest = math.ceil(min(max(self._lowest, -(2**63)), 2**63 - 1))

    def rule(self, top: int) -> tuple[int, int]:
        return self.k, self._diagonal + top

    def floors(self, height: int, earlier: Block | None = None) -> np.ndarray:
        """The least value that can be kept in each row, given what `earlier` columns gave."""
        floors = np.full(height, self._lowest, self.dtype)
        if earlier is not None:
            full = np.diff(earlier.indptr) == self.k
            # A full row is a heap, with its worst entry first.
            floors[full] = earlier.data[earlier.indptr[:-1][full]]
        return floors

    def select(self, block: Block, top: int = 0, first: int = 0) -> Block:
        height, values = block.shape[0], blocks.values(block)
        if self._none:
            return blocks.zeros((height, self.width), self.dtype, sparse=True)
        if self.dtype.kind == "c":
            return self._off_diagonal(sp.coo_array(block), top, first)
        out = self.allocate(height, min(values.size, height * self.k))
        values = np.require(blocks.converted(values, self.dtype), None, ["C", "W"])
        if sp.issparse(block):
            arrays = block.indptr, block.indices, values
            _select_sparse(arrays, first, self.rule(top), self.floors(height), out)
        else:
            _select_dense(values, first, self.rule(top), self.floors(height), out)
        return self.trimmed(height, out)

    def merge(self, earlier: Block, later: Block, top: int) -> Block:
        """The selection from two selections among different columns."""
        # SciPy's sum of unsorted rows would take memory for every column of the tile.
        offsets = earlier.indptr.astype(np.int64) + later.indptr
        cols, values = (np.empty(offsets[-1], x) for x in (earlier.indices.dtype, self.dtype))
        for block, before in (earlier, later.indptr[:-1]), (later, earlier.indptr[1:]):
            places = np.arange(block.nnz) + np.repeat(before, np.diff(block.indptr))
            cols[places], values[places] = block.indices, block.data
        return self.select(blocks.csr(values, cols, offsets, self.width), top)

    def allocate(self, height: int, entries: int) -> tuple[np.ndarray, ...]:
        sizes = (height + 1, np.int64), (entries, np.int64), (entries, self.dtype)
        return tuple(blocks.allocate(*size) for size in sizes)

    def trimmed(self, height: int, out: tuple[np.ndarray, ...]) -> Block:
        """The first rows of `out` as a block that does not keep its spare room alive."""
        ptr, col, val = out
        cols = col[: ptr[height]].astype(blocks.index_dtype(self.width))
        return blocks.csr(val[: ptr[height]].copy(), cols, ptr[: height + 1].copy(), self.width)

    def _off_diagonal(self, block: Any, top: int, first: int) -> Block:
        """All that complex values allow."""
        rows, cols = block.coords[0].astype(np.int64), block.coords[1].astype(np.int64) + first
        kept = (cols != rows + self._diagonal + top) & (block.data != 0) & ~np.isnan(block.data)
        shape = block.shape[0], self.width
        return sp.csr_array((block.data[kept], (rows[kept], cols[kept])), shape=shape)
