"""How long a task's sums may be within rtol, where blocks are not mixed."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from ..coding.decoder import ROUNDOFF
from ..coding.scheme import Scheme
from .numerics import Numerics, largest_sum
from .workload import Workload

_SINGLE_ROUNDOFF = 2.0**-24
# The part of rtol that one sum may use up; the rest is for adding the sums.
_DEPTH_USED = 0.8
# Below this many rows, moving a sum aside costs as much as making it.
_SHORTEST_SUM = 128
_LEAST_HELD_ENTRIES = 2**17


@dataclasses.dataclass(frozen=True)
class Summation:
    """How a task adds its products up."""

    run: int | None = None
    """Dense rows that are summed apart, if sums must be kept short."""
    rows_per_sum: int | None = None
    """The most rows whose products are summed in one go, if more would round too much."""
    single: bool = False
    """Whether such a sum is in single precision."""

    def cell_bytes(self, numerics: Numerics) -> int:
        """Of a dense accumulator."""
        item = numerics.working.itemsize
        return (4 if self.single else item) + item * bool(self.rows_per_sum)


def unmixed_summation(workload: Workload, numerics: Numerics) -> Summation:
    """Sums as long as rtol allows, in single precision if the operands and rtol do."""
    a, b = workload.a, workload.b
    steps = _DEPTH_USED * numerics.rtol / (2 if numerics.working.kind == "c" else 1)
    narrow = all(not x.sparse and x.dtype == np.float32 for x in (a, b)) and not numerics.scaled
    moderate = largest_sum(a, b) < 1e36 and a.profile.smallest * b.profile.smallest > 1e-36
    single = narrow and moderate and steps / _SINGLE_ROUNDOFF >= _SHORTEST_SUM
    steps /= _SINGLE_ROUNDOFF if single else ROUNDOFF
    if _terms(workload, a.height) <= steps:
        return Summation(single=single)
    return Summation(rows_per_sum=max(_SHORTEST_SUM, int(steps)), single=single)


def _terms(workload: Workload, rows: int) -> int:
    """The most products in an entry's sum over so many rows. A shifted column doubles at most."""
    longest = min(workload.a.profile.longest_column, workload.b.profile.longest_column)
    return min(rows, longest * (2 if workload.query.metric.fills_zeros else 1))


def unmixed_depth(workload: Workload, scheme: Scheme, summation: Summation) -> Callable[[int], int]:
    """The most roundings of double precision that a term meets in a band of so many rows."""

    def depth(band: int) -> int:
        rows = -(-band // scheme.k_p)
        terms, sums = _terms(workload, rows), 0
        if summation.rows_per_sum and terms > summation.rows_per_sum:
            # A sparse sum also starts afresh when it is full.
            full = (
                (workload.a.entries + workload.b.entries) // _LEAST_HELD_ENTRIES * workload.sparse
            )
            terms, sums = (
                summation.rows_per_sum,
                min(terms, 2 * rows // summation.rows_per_sum + 1 + full),
            )
        return terms * (int(_SINGLE_ROUNDOFF / ROUNDOFF) if summation.single else 1) + sums

    return depth
