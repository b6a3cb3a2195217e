"""The arithmetic of `verify`: products with a vector, and single entries of a product."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from gcepc_storage.compiled.intrinsics import prefetch
from gcepc_storage.compiled.jit import compiled, inlined, u64
from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block

FAINT = 1e-300
"""The least that a value which is not zero adds to its column's squares."""

_AHEAD = 24
_TABLE_WIDTH = 2**15
"""A longer random vector is quicker to draw anew for each entry than to fetch from memory."""


@inlined
def _square(value: float) -> float:
    return max(value * value, FAINT) if value != 0 else 0.0


@compiled
def _probe(block: Any, by_rows: bool, forward: bool, lines: Any, columns: Any) -> None:
    """Each column's vector entry lies beside its squares, so that both take one cache line."""
    (ptr, minor, val), last = block, u64(max(0, len(block[1]) - 1))
    for major in range(len(ptr) - 1):
        entries, total = range(u64(ptr[major]), u64(ptr[major + 1])), 0.0
        if by_rows and forward:
            for at in entries:
                prefetch(columns, 2 * minor[min(u64(at) + u64(_AHEAD), last)])
                total += val[at] * columns[u64(minor[at]), 0]
                columns[u64(minor[at]), 1] += _square(val[at])
            lines[major] += total
        elif by_rows:
            for at in entries:
                prefetch(columns, 2 * minor[min(u64(at) + u64(_AHEAD), last)])
                columns[u64(minor[at]), 0] += val[at] * lines[major]
                columns[u64(minor[at]), 1] += _square(val[at])
        else:
            squares, factor = 0.0, columns[major, 0]
            for at in entries:
                prefetch(lines, minor[min(u64(at) + u64(_AHEAD), last)])
                squares += _square(val[at])
                if forward:
                    lines[u64(minor[at])] += val[at] * factor
                else:
                    total += val[at] * lines[u64(minor[at])]
            columns[major, 0] += total
            columns[major, 1] += squares


def probe(block: Block, lines: np.ndarray, columns: np.ndarray, forward: bool) -> None:
    """lines += block @ columns[:, 0] if `forward`, or else columns[:, 0] += lines @ block.

    The squares of the real block's columns are added to columns[:, 1]. It may be CSC.
    """
    values = blocks.converted(blocks.values(block), np.float64)
    if sp.issparse(block):
        _probe(
            (block.indptr, block.indices, values), block.format == "csr", forward, lines, columns
        )
        return
    with np.errstate(all="ignore"):
        if forward:
            lines += values @ columns[:, 0].copy()
        else:
            columns[:, 0] += lines @ values
        squares = np.einsum("ij,ij->j", values, values)
    faint = np.flatnonzero(squares == 0)
    squares[faint] = FAINT * values[:, faint].any(axis=0)
    columns[:, 1] += squares


@inlined
def _drawn(seed: int, column: Any) -> Any:
    """The random vector's entry, of size 1 to 2 and either sign, by the generator SplitMix64."""
    bits = u64(seed) + u64(column) * u64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> u64(30))) * u64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> u64(27))) * u64(0x94D049BB133111EB)
    value = np.int64(bits ^ (bits >> u64(31))) * 2.0**-63
    return value + np.copysign(1.0, value)


@compiled
def draw(seed: int, first: int, columns: Any) -> None:
    """Put the random vector, from its entry `first` on, in columns[:, 0]."""
    for at in range(len(columns)):
        columns[at, 0] = _drawn(seed, first + at)


@inlined
def _mark(used: Any, column: Any, value: Any) -> None:
    used[column >> u64(3)] |= u64(128 * (value != 0)) >> (column & u64(7))


@compiled
def _probe_drawn(block: Any, by_rows: bool, seed: int, first: int, lines: Any, used: Any) -> None:
    ptr, minor, val = block
    for major in range(len(ptr) - 1):
        entries, total = range(u64(ptr[major]), u64(ptr[major + 1])), 0.0
        if by_rows:
            for at in entries:
                total += val[at] * _drawn(seed, first + minor[at])
                _mark(used, u64(first + minor[at]), val[at])
            lines[major] += total
        else:
            factor = _drawn(seed, first + major)
            for at in entries:
                lines[u64(minor[at])] += val[at] * factor
                total += abs(val[at])
            _mark(used, u64(first + major), total)


def probe_drawn(block: Block, seed: int, first: int, lines: np.ndarray, used: np.ndarray) -> None:
    """lines += block @ the random vector from its entry `first` on.

    Each column that is not zero sets its bit in `used`, as `np.packbits` orders them.
    """
    width = block.shape[1]
    if sp.issparse(block) and (block.format == "csc" or width > min(_TABLE_WIDTH, block.nnz // 4)):
        arrays = block.indptr, block.indices, blocks.converted(block.data, np.float64)
        _probe_drawn(arrays, block.format == "csr", seed, first, lines, used)
        return
    draw(seed, first, columns := np.zeros((width, 2)))
    probe(block, lines, columns, forward=True)
    bits = np.packbits(np.pad(columns[:, 1] != 0, (first % 8, 0)))
    used[first // 8 :][: len(bits)] |= bits


@compiled
def _add_pairs(pairs: Any, a: Any, b: Any, work: Any, out: Any) -> None:
    (ptr, col), (a_ptr, a_row, a_val), (b_ptr, b_row, b_val), (spread, present) = pairs, a, b, work
    for i in range(len(ptr) - 1):
        own = range(u64(a_ptr[i]), u64(a_ptr[i + 1]))
        for at in own:
            spread[a_row[at]], present[a_row[at]] = a_val[at], True
        for pair in range(ptr[i], ptr[i + 1] if a_ptr[i + 1] > a_ptr[i] else 0):
            for at in range(u64(b_ptr[col[pair]]), u64(b_ptr[col[pair] + 1])):
                if present[u64(b_row[at])]:
                    out[pair] += spread[u64(b_row[at])] * b_val[at]
        for at in own:
            present[a_row[at]] = False


def add_entries(a: Block, b: Block, sums: Block) -> None:
    """Add to each stored entry of the sparse `sums` the same entry of aᵀb."""
    columns = (sp.csc_array(blocks.cast(x, sums.dtype)) for x in (a, b))
    left, right = ((x.indptr, x.indices, x.data) for x in columns)
    work = np.zeros(a.shape[0], sums.dtype), np.zeros(a.shape[0], bool)
    _add_pairs((sums.indptr, sums.indices), left, right, work, sums.data)
