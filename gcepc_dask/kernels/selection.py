"""Keeping some of each row's entries. `consider` is the one rule for that."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gcepc_storage.compiled.intrinsics import trailing_zeros
from gcepc_storage.compiled.jit import compiled, inlined, u64
from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block

from .floors import STRIDE, lanes_for, likely_floor, reaching
from .heaps import LARGEST, SMALLEST, merit, offer
from .pairs import Pairs, allows


class Rule(NamedTuple):
    """Thresholds and floors are merits, so a larger one is better in every order."""

    k: int
    """The most that a row keeps."""
    threshold: Any
    lowest: Any
    """Merits from here to the threshold may miss it only by rounding, and count as equal to it."""
    pairs: Pairs
    order: int = LARGEST


class Kept(NamedTuple):
    """Room for the CSR arrays of what is kept."""

    offsets: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def allocate(cls, height: int, entries: int, dtype: Any) -> Kept:
        sizes = (height + 1, np.int64), (entries, np.int64), (entries, dtype)
        return cls(*(blocks.allocate(*size) for size in sizes))

    def block(self, height: int, width: int) -> Block:
        """The first rows, as a block that does not keep the spare room alive."""
        entries = self.offsets[height]
        columns = self.columns[:entries].astype(blocks.index_dtype(width))
        offsets = self.offsets[: height + 1].copy()
        return blocks.csr(self.values[:entries].copy(), columns, offsets, width)


@inlined
def consider(
    rule: Any, kept: Any, start: Any, size: Any, floor: Any, row: Any, column: Any, value: Any
) -> Any:
    """Keep an entry, if it is due, among the `size` that its row has from `start` on.

    `floor` is the least merit that can still be kept. Returns the new size and floor.
    """
    order = rule.order
    if not merit(order, value) >= floor:
        return size, floor
    if merit(order, value) < rule.threshold:
        negated = order == SMALLEST or (order != LARGEST and value < 0)
        value = -rule.threshold if negated else rule.threshold
    if (value == 0 and order != SMALLEST) or not allows(rule.pairs, row, column):
        return size, floor
    size = offer(order, kept.columns, kept.values, start, size, rule.k, column, value)
    if size == rule.k and merit(order, kept.values[start]) > rule.threshold:
        floor = merit(order, kept.values[start])
    return size, floor


@inlined
def keep_of_row(
    rule: Any, kept: Any, start: Any, floor: Any, row: Any, columns: Any, values: Any, lanes: Any
) -> Any:
    """Consider all of a row's entries, and return how many are kept.

    Most would enter the heap only to be pushed out again. So a higher floor is tried first, and
    stands if k entries reach it.
    """
    least, size = max(floor, likely_floor(rule.order, rule.k, values, lanes, floor)), 0
    while True:
        size, risen, last = 0, least, np.iinfo(columns.dtype).max
        for first in range(0, len(values), STRIDE):
            bits = reaching(rule.order, values, columns, first, risen, last)
            if not bits:
                continue
            while bits:
                at = u64(first + trailing_zeros(bits))
                column, bits = np.int64(columns[at]), bits & (bits - 1)
                size, risen = consider(rule, kept, start, size, risen, row, column, values[at])
            if size == rule.k and risen == merit(rule.order, kept.values[start]):
                last = kept.columns[start]
        if size == rule.k or least == floor:
            return size
        least = floor


@compiled
def _select_sparse(block: Any, top: int, rule: Any, kept: Any, lanes: Any) -> None:
    offsets, columns, values = block
    for row in range(len(offsets) - 1):
        start, own = kept.offsets[row], slice(offsets[row], offsets[row + 1])
        size = keep_of_row(
            rule, kept, start, rule.lowest, top + row, columns[own], values[own], lanes
        )
        kept.offsets[row + 1] = start + size


@compiled
def _select_dense(block: Any, top: int, rule: Any, kept: Any) -> None:
    for row in range(block.shape[0]):
        start, size, floor, values = kept.offsets[row], 0, rule.lowest, block[row]
        for at in range(len(values)):
            size, floor = consider(rule, kept, start, size, floor, top + row, at, values[at])
        kept.offsets[row + 1] = start + size


def select(block: Block, top: int, rule: Rule) -> Block:
    """What `rule` keeps of a block that begins at the row `top` of the rule's window."""
    (height, width), values = block.shape, blocks.values(block)
    if values.dtype.kind == "c":
        return _select_complex(block, top, rule)
    dtype = np.asarray(rule.threshold).dtype
    kept = Kept.allocate(height, min(values.size, height * rule.k), dtype)
    values = np.require(blocks.converted(values, dtype), None, ["C", "W"])
    if sp.issparse(block):
        if np.diff(block.indptr).max(initial=0) <= rule.k:
            # No entry will have to make way, so no row need become a heap.
            rule = rule._replace(k=rule.k + 1)
        arrays = blocks.csr_arrays(block)._replace(values=values)
        _select_sparse(arrays, top, rule, kept, lanes_for(rule.k, dtype))
    else:
        _select_dense(values, top, rule, kept)
    return kept.block(height, width)


def _select_complex(block: Block, top: int, rule: Rule) -> Block:
    """Complex values have no order, so their places, from 1 on, are selected in their stead."""
    values = blocks.values(block)
    places = np.arange(1.0, values.size + 1).reshape(values.shape)
    places[(values == 0) | np.isnan(values)] = 0
    kept = select(blocks.with_values(block, places), top, rule)
    return blocks.with_values(kept, values.ravel()[kept.data.astype(np.intp) - 1])


def side_by_side(first: Block, second: Block) -> Block:
    """The entries of two blocks of one shape, which have no column in common."""
    # SciPy's sum of unsorted rows would take memory for every column.
    offsets = first.indptr.astype(np.int64) + second.indptr
    columns = np.empty(offsets[-1], blocks.index_dtype(first.shape[1]))
    values = np.empty(offsets[-1], np.result_type(first.dtype, second.dtype))
    for block, before in (first, second.indptr[:-1]), (second, first.indptr[1:]):
        places = np.arange(block.nnz) + np.repeat(before, np.diff(block.indptr))
        columns[places], values[places] = block.indices, block.data
    return blocks.csr(values, columns, offsets, first.shape[1])
