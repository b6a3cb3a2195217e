"""A quick guess at a merit that the k best of a row reach, and the entries that reach it."""

from __future__ import annotations

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from gcepc_storage.compiled.jit import inlined, u64

from .heaps import LARGEST, merit

_LARGEST_K = 2**14
STRIDE = 16


def lanes_for(k: int, dtype: Any) -> np.ndarray:
    """Room for `likely_floor`."""
    return np.empty(-(-(3 * k + 16) // STRIDE) * STRIDE if k <= _LARGEST_K else 0, dtype)


@inlined
def likely_floor(order: int, k: int, values: Any, lanes: Any, least: Any) -> Any:
    """The values are dealt to lanes, and it is the best of a lane that a few more than k beat."""
    if not len(lanes) or 2 * len(values) < len(lanes) + 16:
        return least
    count = min(len(lanes), len(values))
    for lane in range(count):
        lanes[u64(lane)] = least
    for first in range(0, len(values), count):
        # A constant order lets the loop be vectorised.
        if order == LARGEST:
            _raise_lanes(LARGEST, values[first : first + count], lanes)
        else:
            _raise_lanes(order, values[first : first + count], lanes)
    return _ranked(lanes, count, k + 1 + k // 16)


@inlined
def _raise_lanes(order: int, values: Any, lanes: Any) -> None:
    for lane in range(u64(len(values))):
        found, best = merit(order, values[lane]), lanes[lane]
        lanes[lane] = found if found > best else best


@inlined
def reaching(order: int, values: Any, columns: Any, first: int, floor: Any, last: int) -> Any:
    """A bit for each of the `STRIDE` places from `first` on, which is set if it may be kept.

    Its merit is then above the floor, or equal to it in a column up to the `last`. In data of
    zeros and ones, thousands of a row's entries are equal.
    """
    if order == LARGEST and first + STRIDE <= len(values):
        return _above(values, columns, first, floor, last)
    bits = 0
    for at in range(min(STRIDE, len(values) - first)):
        bits |= (merit(order, values[u64(first + at)]) >= floor) << at
    return bits


def _above_code(context: Any, values: Any, columns: Any, first: Any, floor: Any, last: Any) -> Any:
    """Those bits in a few instructions. The compiler would compare the values one by one."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def loaded(number: int) -> Any:
            data = context.make_array(signature.args[number])(
                context, builder, arguments[number]
            ).data
            vector = ir.VectorType(data.type.pointee, STRIDE).as_pointer()
            return builder.load(builder.bitcast(builder.gep(data, [arguments[2]]), vector), align=1)

        def repeated(item: Any) -> Any:
            word, blank = ir.IntType(32), ir.VectorType(item.type, STRIDE)(ir.Undefined)
            single = builder.insert_element(blank, item, word(0))
            return builder.shuffle_vector(single, blank, ir.VectorType(word, STRIDE)(None))

        is_real = isinstance(values.dtype, numba.types.Float)
        compare = builder.fcmp_ordered if is_real else builder.icmp_signed
        found, floors = loaded(0), repeated(arguments[3])
        masks = (
            compare(">", found, floors),
            compare("==", found, floors),
            builder.icmp_signed("<=", loaded(1), repeated(arguments[4])),
        )
        above, equal, early = (builder.bitcast(mask, ir.IntType(STRIDE)) for mask in masks)
        return builder.zext(builder.or_(above, builder.and_(equal, early)), ir.IntType(64))

    return numba.int64(values, columns, numba.int64, values.dtype, columns.dtype), generate


_above: Any = intrinsic(_above_code)


@inlined
def _ranked(values: Any, count: int, rank: int) -> Any:
    """The value that `rank` of the first `count` come before, by a quickselect with no branches."""
    low, high = 0, count
    while True:
        x, y, z = values[low], values[(low + high) // 2], values[high - 1]
        pivot, above = max(min(x, y), min(max(x, y), z)), low
        for at in range(low, high):
            value = values[u64(at)]
            values[u64(at)], values[u64(above)] = values[u64(above)], value
            above += value > pivot
        if rank < above:
            high = above
            continue
        low = above
        for at in range(above, high):
            value = values[u64(at)]
            values[u64(at)], values[u64(low)] = values[u64(low)], value
            low += value == pivot
        if rank < low:
            return pivot
