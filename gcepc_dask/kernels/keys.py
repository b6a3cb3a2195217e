"""Splitting each feature of two sparse operands by their vectors' keys, so only equal ones meet."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from gcepc_storage.compiled.jit import compiled, u64
from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block, CsrArrays

from .pairs import Keys
from .scan import Arrangement


class Split(NamedTuple):
    """`left` @ `right` has the sums of equal keys, with its columns as `arrangement` lists them."""

    left: Block
    right: Block
    arrangement: Arrangement
    products: int

    def operands(self) -> tuple[Block, Block]:
        """An a and a b whose aᵀb has those sums in their own columns."""
        right, columns = self.right, self.arrangement.columns
        b = blocks.csr(right.data, columns[right.indices], right.indptr, len(columns))
        return blocks.transpose(self.left), b


def split_by_key(a: Block, b: Block, keys: Keys) -> Split:
    """The vectors are the rows of `a` and of `b`."""
    rows, columns = (np.argsort(own, kind="stable") for own in (keys.rows, keys.columns))
    first, stop = np.empty_like(rows), np.empty_like(rows)
    first[rows] = np.searchsorted(keys.columns[columns], keys.rows[rows], "left")
    stop[rows] = np.searchsorted(keys.columns[columns], keys.rows[rows], "right")
    arrangement = Arrangement(True, rows, first, stop, columns.astype(np.int32))
    index = blocks.index_dtype(b.nnz + 4)
    features = blocks.allocate(a.nnz, index, zeroed=False)
    right = CsrArrays(
        blocks.allocate(b.nnz + 4, index),
        blocks.allocate(b.nnz, index, zeroed=False),
        blocks.allocate(b.nnz, b.dtype, zeroed=False),
    )
    given, numbers = map(blocks.csr_arrays, (a, b)), blocks.allocate(a.shape[1], index)
    height, products = _split(*given, arrangement, numbers, features, right)
    offsets = right.offsets[: height + 1]
    return Split(
        blocks.csr(a.data[: a.nnz], features, a.indptr, height),
        blocks.csr(right.values[: offsets[-1]], right.columns[: offsets[-1]], offsets, b.shape[0]),
        arrangement,
        products,
    )


@compiled
def _split(
    a: Any, b: Any, arrangement: Any, numbers: Any, features: Any, right: Any
) -> tuple[int, int]:
    """Fill `right`, and the `features` of a's entries. Returns its height, and the products.

    Row 0 stays empty, for the features that a key has only in a. `numbers` holds the last row that
    each feature was given; those up to `earlier` were for other keys.
    """
    last, earlier, products, met = 0, 0, 0, (0, 0)
    for row in arrangement.rows:
        span = arrangement.first[row], arrangement.stop[row]
        if span != met:
            met, earlier = span, last
            last = _add_key(b, arrangement.columns, span[0], span[1], numbers, earlier, right)
        for at in range(u64(a.offsets[row]), u64(a.offsets[row + 1])):
            number = numbers[u64(a.columns[at])]
            features[at] = own = number if number > earlier else 0
            products += right.offsets[u64(own + 1)] - right.offsets[u64(own)]
    return last + 1, products


@compiled
def _add_key(
    b: Any, order: Any, first: int, stop: int, numbers: Any, earlier: int, right: Any
) -> int:
    """Give `right` a row for each feature of some vectors, and return the last one's number."""
    last, offsets = earlier, right.offsets
    for vector in order[first:stop]:
        for at in range(u64(b.offsets[vector]), u64(b.offsets[vector + 1])):
            feature = u64(b.columns[at])
            is_new = numbers[feature] <= earlier
            last += is_new
            numbers[feature] = number = last if is_new else numbers[feature]
            offsets[u64(number + 2)] += 1
    # Each row's start now lies one place on, and becomes its end as the row is filled.
    for number in range(earlier + 1, last + 1):
        offsets[number + 2] += offsets[number + 1]
    for place in range(first, stop):
        for at in range(u64(b.offsets[order[place]]), u64(b.offsets[order[place] + 1])):
            slot = u64(numbers[u64(b.columns[at])] + 1)
            to = u64(offsets[slot])
            right.columns[to], right.values[to] = place, b.values[at]
            offsets[slot] += 1
    return last
