"""A real sparse matrix times a block of vectors, which are taken a packet at a time."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from gcepc_storage.compiled.intrinsics import prefetch
from gcepc_storage.compiled.jit import compiled, inlined, u64
from gcepc_storage.memory import blocks

from .packets import PACKET, load, plus_times, store, zeros

LEAST_VECTORS = 4
"""Filled up with zeros to a packet, fewer would take over twice their memory."""

# A panel of x stays in a core's own cache while a batch of rows passes it. That pays if a row has
# so many entries in each panel.
_PANEL_BYTES, _BATCH_ROWS, _LEAST_ENTRIES = 3 * 2**16, 256, 48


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
        total = plus_times(total, val[at], load(x, u64(col[at]) * width + first))
        odd = plus_times(odd, val[at + one], load(x, u64(col[at + one]) * width + first))
        at += u64(2)
    if at < stop:
        total = plus_times(total, val[at], load(x, u64(col[at]) * width + first))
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


class _Batch(NamedTuple):
    """Room for some rows, which take the columns a panel at a time."""

    images: np.ndarray
    """Their rows of A·x."""
    reached: np.ndarray
    """The first entry that each has not used yet."""
    panel_width: int


@inlined
def _gather(rows: Any, row: Any, edge: Any, x: Any, run: int, batch: Any, place: Any) -> None:
    """Add the row's entries before the column `edge` to its image, `run` at a time."""
    (ptr, col, val), width, step = rows, u64(x.shape[1]), u64(PACKET)
    at, stop, image = u64(batch.reached[place]), u64(ptr[row + 1]), u64(place) * u64(2 * PACKET)
    while at < stop and col[at] < edge:
        last, left, right = min(stop, at + u64(run)), zeros(), zeros()
        while at < last and col[at] < edge:
            factor, line = np.float64(val[at]), u64(col[at]) * width
            left = plus_times(left, factor, load(x, line))
            if width > step:
                right = plus_times(right, factor, load(x, line + step))
            at += u64(1)
        store(batch.images, image, plus_times(load(batch.images, image), 1.0, left))
        store(batch.images, image + step, plus_times(load(batch.images, image + step), 1.0, right))
    batch.reached[place] = at


@inlined
def _scatter(
    rows: Any, row: Any, edge: Any, weight: float, batch: Any, place: Any, out: Any
) -> None:
    """Add the row's image to `out`, for each of its entries before the column `edge`."""
    (ptr, col, val), width, step = rows, u64(out.shape[1]), u64(PACKET)
    at, stop, image = u64(batch.reached[place]), u64(ptr[row + 1]), u64(place) * u64(2 * PACKET)
    left = plus_times(zeros(), weight, load(batch.images, image))
    right = plus_times(zeros(), weight, load(batch.images, image + step))
    while at < stop and col[at] < edge:
        factor, line = np.float64(val[at]), u64(col[at]) * width
        store(out, line, plus_times(load(out, line), factor, left))
        if width > step:
            store(out, line + step, plus_times(load(out, line + step), factor, right))
        at += u64(1)
    batch.reached[place] = at


@inlined
def _fetch_next(rows: Any, batch: Any, place: int) -> None:
    """The processor cannot foresee the jump to the next row's entries."""
    first = batch.reached[min(place + 1, len(batch.reached) - 1)]
    for ahead in range(0, 2 * _LEAST_ENTRIES, 16):
        prefetch(rows[1], first + ahead)
        prefetch(rows[2], first + ahead)


@compiled
def _add_gram(rows: Any, weight: float, x: Any, run: int, batch: Any, out: Any) -> None:
    """An entry that is out of order is taken with a later panel."""
    ptr, step = rows[0], batch.panel_width
    for top in range(0, len(ptr) - 1, _BATCH_ROWS):
        height = min(_BATCH_ROWS, len(ptr) - 1 - top)
        for place in range(height):
            batch.reached[place] = ptr[top + place]
            store(batch.images, 2 * PACKET * place, zeros())
            store(batch.images, 2 * PACKET * place + PACKET, zeros())
        for edge in range(step, len(x) + step, step):
            for place in range(height):
                _fetch_next(rows, batch, place)
                _gather(rows, top + place, edge, x, run, batch, place)
        for place in range(height):
            batch.reached[place] = ptr[top + place]
        for edge in range(step, len(x) + step, step):
            for place in range(height):
                _fetch_next(rows, batch, place)
                _scatter(rows, top + place, edge, weight, batch, place, out)


def add_gram(rows: Any, weight: float, packets: np.ndarray, run: int, out: np.ndarray) -> None:
    """out += weight·Aᵀ·A·x, for the CSR arrays `rows`. A row is summed `run` entries at a time.

    The groups of `packets` are one or two packets wide.
    """
    ptr, (_, columns, width) = rows[0], packets.shape
    per_row = int(ptr[-1] - ptr[0]) // max(1, len(ptr) - 1)
    # Panels cut a row's sum into more runs, which only a row no longer than one run can afford.
    most = per_row // _LEAST_ENTRIES if columns <= run else 1
    panels = max(1, min(most, -(-8 * columns * width // _PANEL_BYTES)))
    images, reached = np.empty((_BATCH_ROWS, 2 * PACKET)), np.empty(_BATCH_ROWS, np.int64)
    batch = _Batch(images, reached, max(1, -(-columns // panels)))
    for x, total in zip(packets, out, strict=True):
        _add_gram(rows, weight, x, run, batch, total)
