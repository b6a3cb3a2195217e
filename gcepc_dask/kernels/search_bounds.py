"""The test by which a `search` tells that a column may still reach a row's floor."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from gcepc_storage.compiled.intrinsics import trailing_zeros
from gcepc_storage.compiled.jit import compiled, inlined, u64

from .search_index import GRADES

f32: Any = np.float32
u32: Any = np.uint32

STRETCH = 32
"""Partial sums are scanned so many at a time."""
UNTOUCHED = f32(-0.0)
"""The partial sum of a column that nothing was added to. A sum that cancels is +0."""
SAMPLES = 16
"""Stretches that are tested to estimate how many columns would pass."""

# Costs in units of one multiplication into the partial sums.
_FINISH_COLUMN, _FINISH_ENTRY = 25.0, 0.8


class Bound(NamedTuple):
    """A column passes if: partial sum + per_grade·grade² − slope·column term ≥ cut."""

    cut: Any
    per_grade: Any
    slope: Any
    grades: Any
    divides: bool
    column_terms: Any


@inlined
def bound_for(
    quotient: Any, row: Any, floor: float, unit: float, slack: float, rest: float, grades: Any
) -> Any:
    """For partial sums in `unit`, with `slack` for their rounding, to which `rest` may be added."""
    if not quotient.divides:
        slope, cut = 0.0, max(floor / unit, -1e30)
    elif floor < 0:
        slope, cut = 0.0, -1e30
    else:
        rate = floor / (1 + quotient.overlap * floor) * (1 - 1e-6) / unit
        slope, cut = min(rate * quotient.row_factors[row], 1e30), rate * quotient.row_terms[row]
    cut, per_grade = f32(min(cut - slack, 1e30)), f32(rest / unit / GRADES**2)
    return Bound(cut, per_grade, f32(slope), grades, quotient.divides, quotient.column_terms)


@inlined
def passes(bound: Any, total: Any, column: Any) -> Any:
    grade = f32(bound.grades[column])
    most = total + bound.per_grade * grade * grade
    if bound.divides:
        most -= bound.slope * f32(bound.column_terms[column])
    return most >= bound.cut


@inlined
def _passing(bound: Any, sums: Any, first: Any) -> Any:
    """A bit for each column of a stretch that passes. The loop is vectorised."""
    bits = u32(0)
    for i in range(STRETCH):
        column = u64(first) + u64(i)
        bits = u32(bits | (u32(1 << i) if passes(bound, sums[column], column) else u32(0)))
    return u64(bits)


@compiled
def scan(bound: Any, sums: Any, found: Any) -> int:
    """List the columns that pass a bound whose cut is above 0, with their sums; reset all sums."""
    size = 0
    for first in range(u64(0), u64(len(sums)), u64(STRETCH)):
        bits = _passing(bound, sums, first)
        while bits:
            column = u64(first) + trailing_zeros(bits)
            found.columns[size], found.values[size] = column, sums[column]
            size, bits = size + 1, bits & (bits - u64(1))
        for i in range(STRETCH):
            sums[u64(first) + u64(i)] = UNTOUCHED
    return size


@compiled
def walk(bound: Any, ranks: Any, spans: Any, columns: Any, sums: Any, found: Any) -> int:
    """As `scan`, for the columns that have one of the features `ranks`, and any cut."""
    size, least = 0, bound.cut - bound.per_grade * f32(GRADES**2 + 1)
    for rank in ranks:
        for at in range(u64(spans[rank, 0]), u64(spans[rank, 1])):
            column = u64(columns[at])
            total, sums[column] = sums[column], UNTOUCHED
            may_reach = total >= least and passes(bound, total, column)
            if may_reach and (total != 0 or not np.signbit(total)):
                found.columns[size], found.values[size] = column, total
                size += 1
    return size


@compiled
def finishing_cost(bound: Any, sums: Any, offsets: Any, draw: int) -> float:
    """Of the columns that pass, estimated from stretches that are spread over them all."""
    cost, stretches = 0.0, len(sums) // STRETCH
    for sample in range(SAMPLES):
        first = u64((sample * stretches + draw % stretches) // SAMPLES * STRETCH)
        bits = _passing(bound, sums, first)
        while bits:
            column, bits = first + trailing_zeros(bits), bits & (bits - u64(1))
            cost += _FINISH_COLUMN + _FINISH_ENTRY * (offsets[column + u64(1)] - offsets[column])
    return cost * stretches / SAMPLES
