"""A real sparse matrix times a block of vectors, which are taken a packet at a time."""

from __future__ import annotations

from typing import Any

import numpy as np

from gcepc_storage.compiled.intrinsics import prefetch
from gcepc_storage.compiled.jit import compiled, inlined, u64
from gcepc_storage.memory import blocks

from .packets import PACKET, load, plus_times, store, zeros

LEAST_VECTORS = 4
"""Filled up with zeros to a packet, fewer would take over twice their memory."""

# The rows of a batch are taken a segment at a time: all their first ones, then their second, and so
# on. In sorted rows those meet about the same part of x, which stays in a core's own cache.
_PART_BYTES, _BATCH_ROWS, _LEAST_SEGMENT = 2**18, 192, 48
# Entries that are taken in one turn of a loop, and rows by which they are fetched ahead.
_UNROLLED, _ROWS_AHEAD = 4, 2


def to_packets(x: np.ndarray, width: int = PACKET) -> np.ndarray:
    """The columns of `x` in groups, as an array of groups × rows × `width`."""
    packets = blocks.allocate((-(-x.shape[1] // width), len(x), width), np.float64)
    for group, first in zip(packets, range(0, x.shape[1], width), strict=True):
        part = x[:, first : first + width]
        group[:, : part.shape[1]] = part
    return packets


def from_packets(packets: np.ndarray, count: int) -> np.ndarray:
    if len(packets) == 1:
        return np.ascontiguousarray(packets[0, :, :count])
    x, width = blocks.allocate((packets.shape[1], count), np.float64), packets.shape[2]
    for group, first in zip(packets, range(0, count, width), strict=True):
        x[:, first : first + width] = group[:, : count - first]
    return x


@inlined
def _row_times(rows: Any, start: Any, stop: Any, x: Any, first: Any) -> Any:
    """Some entries of a row, times a packet of the columns of `x`, from the `first` on."""
    (_, col, val), width, at, one = rows, u64(x.shape[1]), start, u64(1)
    # In two sums, so that each need not wait for its last term.
    total, odd = zeros(), zeros()
    while at + one < stop:
        total = plus_times(total, np.float64(val[at]), load(x, u64(col[at]) * width + first))
        factor, line = np.float64(val[at + one]), u64(col[at + one]) * width
        odd = plus_times(odd, factor, load(x, line + first))
        at += u64(2)
    if at < stop:
        total = plus_times(total, np.float64(val[at]), load(x, u64(col[at]) * width + first))
    return plus_times(total, 1.0, odd)


@compiled
def rows_times_packets(rows: Any, x: Any, out: Any) -> None:
    """out = A·x, for the CSR arrays `rows` and an `x` that is at least a packet wide.

    The last packet of a row overlaps the one before it.
    """
    (ptr, col, val), width, step = rows, u64(x.shape[1]), u64(PACKET)
    for row in range(len(ptr) - 1):
        start, stop, top, first = u64(ptr[row]), u64(ptr[row + 1]), u64(row) * width, u64(0)
        while first + step + step < width:
            second = first + step
            third = min(second + step, width - step)
            fourth = min(third + step, width - step)
            p, q, r, s = zeros(), zeros(), zeros(), zeros()
            for at in range(start, stop):
                factor, line = np.float64(val[at]), u64(col[at]) * width
                p = plus_times(p, factor, load(x, line + first))
                q = plus_times(q, factor, load(x, line + second))
                r = plus_times(r, factor, load(x, line + third))
                s = plus_times(s, factor, load(x, line + fourth))
            store(out, top + first, p)
            store(out, top + second, q)
            store(out, top + third, r)
            store(out, top + fourth, s)
            first = fourth + step
        while first < width:
            first = min(first, width - step)
            store(out, top + first, _row_times(rows, start, stop, x, first))
            first += step


@inlined
def _segment(ptr: Any, row: int, number: int, segments: int) -> Any:
    """Its first entry, and the one after its last."""
    start, stop = u64(ptr[row]), u64(ptr[row + 1])
    step = u64(np.float64(stop - start) / (segments * _UNROLLED) + 0.5) * u64(_UNROLLED)
    first = min(stop, start + u64(number) * step)
    return first, min(stop, first + step) if number + 1 < segments else stop


@inlined
def _fetch(rows: Any, row: int, number: int, segments: int) -> None:
    """The processor cannot foresee the jump to another row's segment."""
    ptr, col, val = rows
    if segments > 1 and row < len(ptr) - 1:
        first = _segment(ptr, row, number, segments)[0]
        for ahead in range(0, 2 * _LEAST_SEGMENT, 16):
            prefetch(col, first + u64(ahead))
            prefetch(val, first + u64(ahead))


@inlined
def _plus_entry(left: Any, right: Any, rows: Any, at: Any, x: Any, width: Any) -> Any:
    """Two packets, plus an entry times its row of `x`."""
    factor, line = np.float64(rows[2][at]), u64(rows[1][at]) * width
    if width > PACKET:
        right = plus_times(right, factor, load(x, line + u64(PACKET)))
    return plus_times(left, factor, load(x, line)), right


@inlined
def _gather(rows: Any, at: Any, stop: Any, x: Any, width: Any) -> Any:
    """Some entries times `x`. In two sums, so that each need not wait for its last term."""
    left, right, odd_left, odd_right = zeros(), zeros(), zeros(), zeros()
    while at + u64(_UNROLLED) <= stop:
        for even in range(0, _UNROLLED, 2):
            left, right = _plus_entry(left, right, rows, at + u64(even), x, width)
            odd = at + u64(even + 1)
            odd_left, odd_right = _plus_entry(odd_left, odd_right, rows, odd, x, width)
        at += u64(_UNROLLED)
    for rest in range(at, stop):
        left, right = _plus_entry(left, right, rows, rest, x, width)
    return plus_times(left, 1.0, odd_left), plus_times(right, 1.0, odd_right)


@inlined
def _add_packets(out: Any, line: Any, factor: Any, left: Any, right: Any, width: Any) -> None:
    first, factor = u64(line) * width, np.float64(factor)
    store(out, first, plus_times(load(out, first), factor, left))
    if width > PACKET:
        second = first + u64(PACKET)
        store(out, second, plus_times(load(out, second), factor, right))


@inlined
def _scatter(rows: Any, at: Any, stop: Any, left: Any, right: Any, out: Any, width: Any) -> None:
    """Add two packets to `out`, times each of some entries."""
    _, col, val = rows
    while at + u64(_UNROLLED) <= stop:
        # All four are read first, or each would wait to see where the last one is stored.
        places = at, at + u64(1), at + u64(2), at + u64(3)
        lines = col[places[0]], col[places[1]], col[places[2]], col[places[3]]
        factors = val[places[0]], val[places[1]], val[places[2]], val[places[3]]
        for i in range(_UNROLLED):
            _add_packets(out, lines[i], factors[i], left, right, width)
        at += u64(_UNROLLED)
    for rest in range(at, stop):
        _add_packets(out, col[rest], val[rest], left, right, width)


@inlined
def _add_gram(
    rows: Any, weight: float, x: Any, run: int, segments: int, images: Any, out: Any, width: Any
) -> None:
    """`images` is room for a batch's rows of A·x."""
    ptr = rows[0]
    for top in range(0, len(ptr) - 1, _BATCH_ROWS):
        batch = range(top, min(top + _BATCH_ROWS, len(ptr) - 1))
        for place in range(0, len(batch) * width, PACKET):
            store(images, place, zeros())
        for number in range(segments):
            for row in batch:
                _fetch(rows, row + _ROWS_AHEAD, number, segments)
                at, stop = _segment(ptr, row, number, segments)
                while at < stop:
                    last = min(stop, at + u64(run))
                    left, right = _gather(rows, at, last, x, u64(width))
                    _add_packets(images, row - top, weight, left, right, u64(width))
                    at = last
        for number in range(segments):
            for row in batch:
                _fetch(rows, row + _ROWS_AHEAD, number, segments)
                at, stop = _segment(ptr, row, number, segments)
                left = load(images, (row - top) * width)
                right = load(images, (row - top + 1) * width - PACKET)
                _scatter(rows, at, stop, left, right, out, u64(width))


@compiled
def _add_gram_of_width(
    rows: Any, weight: float, x: Any, run: int, segments: int, images: Any, out: Any
) -> None:
    """So that the width is a constant of the loops."""
    if x.shape[1] == PACKET:
        _add_gram(rows, weight, x, run, segments, images, out, PACKET)
    else:
        _add_gram(rows, weight, x, run, segments, images, out, 2 * PACKET)


def add_gram(rows: Any, weight: float, packets: np.ndarray, run: int, out: np.ndarray) -> None:
    """out += weight·Aᵀ·A·x, for the CSR arrays `rows`. A row is summed `run` entries at a time.

    The groups of `packets` are one or two packets wide.
    """
    ptr, (_, columns, width) = rows[0], packets.shape
    per_row = int(ptr[-1] - ptr[0]) // max(1, len(ptr) - 1)
    # Segments cut a row's sum into more runs, which only a row no longer than one run can afford.
    most = per_row // _LEAST_SEGMENT if columns <= run else 1
    segments = max(1, min(most, -(-8 * columns * width // _PART_BYTES)))
    images = np.empty((_BATCH_ROWS, width))
    for x, total in zip(packets, out, strict=True):
        _add_gram_of_width(rows, weight, x, run, segments, images, total)
