"""The sums of listed pairs of vectors, each by a dot product of its own."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from gcepc_storage.compiled.intrinsics import add_in_any_order
from gcepc_storage.compiled.jit import compiled, inlined, u64
from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block, csr_arrays

from .pairs import Pairs

STRIP_PAIRS = 2**19


def listed_sums(a: Block, b: Block, pairs: Pairs, dtype: np.dtype) -> Iterator[Block]:
    """Strips of aᵀb with a stored entry for each pair of the mask, or else of equal keys."""
    down = _vectors(a, dtype)
    across = down if a is b else _vectors(b, dtype)
    for rows, offsets, columns in _listed(pairs):
        strip = blocks.csr(blocks.allocate(len(columns), dtype), columns, offsets, b.shape[1])
        if sp.issparse(down):
            own = blocks.row_view(down, rows)
            add = _add_sparse_pairs if sp.issparse(across) else _add_sparse_rows
            add(own, across, strip)
        elif sp.issparse(across):
            _by_columns(strip, _add_sparse_rows, across, down[blocks.as_slice(rows)])
        else:
            # Rows with one key meet the same columns, which then stay in the cache.
            keys = pairs.groups.rows[blocks.as_slice(rows)] if pairs.groups.used else rows
            loop = _dense_dots if dtype == np.float64 else _dense_dots_in_order
            loop(np.argsort(keys), down[blocks.as_slice(rows)], across, csr_arrays(strip))
        yield strip


def _vectors(block: Block, dtype: np.dtype) -> Block:
    """Its columns, as rows."""
    turned = blocks.transpose(blocks.cast(block, dtype))
    return turned if sp.issparse(turned) else np.require(turned, None, ["C", "W"])


def _listed(pairs: Pairs) -> Iterator[tuple[range, np.ndarray, np.ndarray]]:
    """Some rows at a time, with the offsets and columns of their pairs."""
    if pairs.mask.used:
        starts, stops, columns = pairs.mask.offsets[:-1], pairs.mask.offsets[1:], pairs.mask.columns
    else:
        columns = np.argsort(pairs.groups.columns, kind="stable")
        keys = pairs.groups.columns[columns]
        starts, stops = (np.searchsorted(keys, pairs.groups.rows, x) for x in ("left", "right"))
    for rows in blocks.cut_by_weight(stops - starts + 1, STRIP_PAIRS):
        own = blocks.as_slice(rows)
        offsets = np.append(0, np.cumsum(stops[own] - starts[own]))
        found = np.empty(offsets[-1], blocks.index_dtype(int(columns.max(initial=0)) + 1))
        _copy_spans(starts[own], offsets, columns, found)
        yield rows, offsets, found


@compiled
def _copy_spans(starts: Any, offsets: Any, source: Any, out: Any) -> None:
    for row in range(len(starts)):
        for at in range(offsets[row + 1] - offsets[row]):
            out[u64(offsets[row] + at)] = source[u64(starts[row] + at)]


def _by_columns(strip: Block, add: Any, columns: Block, rows: Block) -> None:
    """Have `add` go through a strip's pairs column by column."""
    places = blocks.transpose(blocks.with_values(strip, np.arange(strip.nnz)))
    turned = blocks.with_values(places, blocks.allocate(strip.nnz, strip.dtype))
    add(columns, rows, turned)
    strip.data[places.data] += turned.data


def _add_sparse_pairs(down: Block, across: Block, strip: Block) -> None:
    """Of each pair, the longer vector is laid out and the shorter one is walked."""
    room = blocks.allocate(down.shape[1], strip.dtype)

    def add(longer: Block, shorter: Block, sums: Block, lead: int = 1) -> None:
        _sparse_dots(csr_arrays(longer), csr_arrays(shorter), lead, room, csr_arrays(sums))

    add(down, across, strip, lead=0)
    _by_columns(strip, add, across, down)


@compiled
def _sparse_dots(longer: Any, shorter: Any, lead: int, room: Any, pairs: Any) -> None:
    """For the pairs whose first vector has at least `lead` more entries than the second."""
    (offsets, columns, sums), (spans, places, values) = pairs, shorter
    for row in range(len(offsets) - 1):
        first, stop, laid_out = u64(longer[0][row]), u64(longer[0][row + 1]), False
        for pair in range(u64(offsets[row]), u64(offsets[row + 1])):
            start, end = u64(spans[u64(columns[pair])]), u64(spans[u64(columns[pair]) + u64(1)])
            if end - start + u64(lead) > stop - first:
                continue
            if not laid_out:
                laid_out = True
                for at in range(first, stop):
                    room[u64(longer[1][at])] = longer[2][at]
            total = sums[pair]
            for at in range(start, end):
                total += _product(room[u64(places[at])], values[at])
            sums[pair] = total
        for at in range(first, stop if laid_out else first):
            room[u64(longer[1][at])] = 0


@inlined
def _product(laid_out: Any, value: Any) -> Any:
    """A position that a sparse vector lacks adds nothing, even beside infinity."""
    product = laid_out * value
    return product if laid_out != 0 else laid_out


def _add_sparse_rows(down: Block, across: np.ndarray, strip: Block) -> None:
    _mixed_dots(csr_arrays(down), across, csr_arrays(strip))


@compiled
def _mixed_dots(sparse: Any, dense: Any, pairs: Any) -> None:
    (offsets, columns, sums), (spans, places, values) = pairs, sparse
    for row in range(len(offsets) - 1):
        for pair in range(u64(offsets[row]), u64(offsets[row + 1])):
            vector, total = dense[u64(columns[pair])], sums[pair]
            for at in range(u64(spans[row]), u64(spans[row + 1])):
                total += values[at] * vector[u64(places[at])]
            sums[pair] = total


@compiled
def _dense_dots(order: Any, down: Any, across: Any, pairs: Any) -> None:
    offsets, columns, sums = pairs
    for row in order:
        for pair in range(u64(offsets[row]), u64(offsets[row + 1])):
            x, y, total = down[row], across[u64(columns[pair])], 0.0
            for at in range(len(x)):
                total = add_in_any_order(total, x[at] * y[at])
            sums[pair] = total


@compiled
def _dense_dots_in_order(order: Any, down: Any, across: Any, pairs: Any) -> None:
    """For integers and complex numbers."""
    offsets, columns, sums = pairs
    for row in order:
        for pair in range(u64(offsets[row]), u64(offsets[row + 1])):
            x, y = down[row], across[u64(columns[pair])]
            for at in range(len(x)):
                sums[pair] += x[at] * y[at]
