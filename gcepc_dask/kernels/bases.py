"""Products of a few long vectors with each other, and with a basis of many.

BLAS would first copy them all into panels, which for so few vectors is most of its time.
"""

from __future__ import annotations

import itertools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from gcepc_storage.compiled.jit import compiled, u64
from gcepc_storage.memory import allocation, blocks

from .packets import PACKET, load, plus_times, store, zeros
from .vector_blocks import from_packets, to_packets

# So many rows of the packets stay in the second cache while the basis streams by.
_STRETCH = 2048
# The numbers of a basis that are worth a thread. The parts depend on nothing else, nor do the sums.
_PART_NUMBERS, _MOST_PARTS = 2**19, 8
# The loops keep four basis vectors in hand. The last four may repeat one, with no effect.
_AT_ONCE = 4


@compiled
def _add_overlaps(basis: Any, x: Any, first: int, stop: int, out: Any) -> None:
    """out += basis·x, over the coordinates from `first` to `stop`."""
    last = len(basis) - 1
    for start in range(first, stop, _STRETCH):
        for i in range(0, len(basis), _AT_ONCE):
            p, q = basis[i], basis[min(i + 1, last)]
            r, s = basis[min(i + 2, last)], basis[min(i + 3, last)]
            a, b = load(out, i * PACKET), load(out, (i + 1) * PACKET)
            c, d = load(out, (i + 2) * PACKET), load(out, (i + 3) * PACKET)
            for at in range(u64(start), u64(min(stop, start + _STRETCH))):
                row = load(x, at * u64(PACKET))
                a, b = plus_times(a, p[at], row), plus_times(b, q[at], row)
                c, d = plus_times(c, r[at], row), plus_times(d, s[at], row)
            store(out, i * PACKET, a)
            store(out, (i + 1) * PACKET, b)
            store(out, (i + 2) * PACKET, c)
            store(out, (i + 3) * PACKET, d)


@compiled
def _add_combinations(basis: Any, weights: Any, first: int, stop: int, x: Any) -> None:
    """x += basisᵀ·weights, over the same."""
    last = len(basis) - 1
    for start in range(first, stop, _STRETCH):
        for i in range(0, len(basis), _AT_ONCE):
            p, q = basis[i], basis[min(i + 1, last)]
            r, s = basis[min(i + 2, last)], basis[min(i + 3, last)]
            a, b = load(weights, i * PACKET), load(weights, (i + 1) * PACKET)
            c, d = load(weights, (i + 2) * PACKET), load(weights, (i + 3) * PACKET)
            for at in range(u64(start), u64(min(stop, start + _STRETCH))):
                place = at * u64(PACKET)
                row = plus_times(plus_times(load(x, place), p[at], a), q[at], b)
                store(x, place, plus_times(plus_times(row, r[at], c), s[at], d))


@compiled
def _add_inner_products(x: Any, y: Any, out: Any) -> None:
    """out += xᵀ·y, for rows of one packet."""
    for start in range(0, len(x), _STRETCH):
        for i in range(0, PACKET, _AT_ONCE):
            a, b, c, d = zeros(), zeros(), zeros(), zeros()
            for at in range(u64(start), u64(min(len(x), start + _STRETCH))):
                row = load(y, at * u64(PACKET))
                a, b = plus_times(a, x[at, i], row), plus_times(b, x[at, i + 1], row)
                c, d = plus_times(c, x[at, i + 2], row), plus_times(d, x[at, i + 3], row)
            for place, part in enumerate((a, b, c, d), i):
                store(out, place * PACKET, plus_times(load(out, place * PACKET), 1.0, part))


@compiled
def _mix(x: Any, weights: Any, out: Any) -> None:
    """out = x·weights, for the same."""
    for at in range(u64(len(x))):
        row = zeros()
        for i in range(PACKET):
            row = plus_times(row, x[at, i], load(weights, i * PACKET))
        store(out, at * u64(PACKET), row)


def _is_packet(x: np.ndarray) -> bool:
    return x.shape[1] == PACKET and x.flags.c_contiguous


def inner_products(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """xᵀ·y"""
    if not (_is_packet(x) and _is_packet(y)):
        return np.asarray(x.T @ y)
    out = np.zeros((PACKET, PACKET))
    _add_inner_products(x, y, out)
    return out


def mixed(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """x·weights, for square weights."""
    out = blocks.allocate(x.shape, np.float64, zeroed=False)
    if _is_packet(x):
        _mix(x, np.ascontiguousarray(weights), out)
    else:
        np.matmul(x, weights, out=out)
    return out


def without_span(basis: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """x − basisᵀ·basis·x, and basis·x, for a C-contiguous basis of rows. `x` may be overwritten."""
    (length, size), count = basis.shape, x.shape[1]
    packets = x[None] if _is_packet(x) else to_packets(x)
    parts = int(np.clip(basis.size // _PART_NUMBERS, 1, _MOST_PARTS))
    edges = list(itertools.pairwise(size * part // parts for part in range(parts + 1)))
    overlaps = np.zeros((parts, len(packets), length + _AT_ONCE, PACKET))

    def measure(part: int) -> None:
        for group, out in zip(packets, overlaps[part], strict=True):
            _add_overlaps(basis, group, *edges[part], out)

    def subtract(part: int) -> None:
        for group, own in zip(packets, weights, strict=True):
            _add_combinations(basis, own, *edges[part], group)

    with ThreadPoolExecutor(min(parts, allocation.cpus())) as pool:
        each: Any = pool.map if parts > 1 else map
        list(each(measure, range(parts)))
        weights = -overlaps.sum(axis=0)
        weights[:, length:] = 0
        list(each(subtract, range(parts)))
    return from_packets(packets, count), -from_packets(weights, count)[:length]
