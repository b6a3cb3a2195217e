"""Keeping rounding within rtol: how deep the sums are, and how short the bands must be."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

from gcepc_storage.errors import AccuracyError

from ..coding.code import Code
from ..coding.decoder import Accuracy, minimal_decoding, stalled_amplification
from ..coding.scheme import Scheme, mixes
from ..kernels.rules import ACCURATE_RUN, BLAS_RUN, summation_depth
from . import cuts
from .budget import Budget
from .cost import FAN_IN
from .numerics import Numerics
from .workload import Workload

_MOST_BANDS_FOR_ACCURACY = 4096


def depth_model(
    workload: Workload, scheme: Scheme, budget: Budget, panels: list[list[range]]
) -> tuple[int, Callable[[int], int]]:
    """The BLAS run, and the most roundings that a term meets in a band of so many rows."""
    a, b = workload.a, workload.b
    terms = min(scheme.k_a * a.profile.longest_column, scheme.k_b * b.profile.longest_column)
    terms *= 2 if workload.query.metric.fills_zeros else 1
    row = sum(
        (max(map(len, side)) * x.entry_bytes + 16) * weight
        for side, x, weight in zip(panels, (a, b), (scheme.weight_a, scheme.weight_b), strict=True)
    )
    run = max(1, min(ACCURATE_RUN if mixes(scheme) else BLAS_RUN, budget.slab // row))
    shares = scheme.group_size - scheme.group_threshold + 1

    def depth(band: int) -> int:
        rows = shares * -(-band // (scheme.group_size * scheme.delta_p))
        return min(rows, terms) if a.sparse or b.sparse else summation_depth(rows, run) + shares

    return run, depth


def accurate_bands(
    bands: list[range], code: Code, numerics: Numerics, depth: Callable[[int], int]
) -> tuple[list[range], Accuracy]:
    """Shorten the bands until rounding, at its worst, stays within rtol.

    The aim is to do so even with as many stalled workers as the scheme allows. Where that is out
    of reach, a healthy round must do; a stalled slot is then recomputed elsewhere.
    """
    longest, height = max(1, *map(len, bands)), bands[-1].stop
    tries: list[tuple[int, Accuracy]] = []
    while True:
        count = sum(-(-len(band) // longest) for band in bands)
        summed = count + min(FAN_IN, (count - 1) * code.scheme.workers)
        complexity = 2 if numerics.working.kind == "c" else 1
        tries.append((longest, Accuracy(numerics.rtol, complexity * (depth(longest) + summed))))
        if longest == 1 or height / longest > _MOST_BANDS_FOR_ACCURACY:
            break
        longest = -(-longest // 2)
    extra = code.scheme.workers + code.scheme.weight_a + code.scheme.weight_b
    amplification = stalled_amplification(code) * (2 if code.mixes else 1)
    safe = [(size, x) for size, x in tries[:6] if x.noise(amplification, extra) <= x.rtol]
    lowest = min(tries, key=lambda pair: pair[1].depth)[1]
    if minimal_decoding(code, lowest):
        for size, accuracy in (*safe, *tries):
            if minimal_decoding(code, accuracy):
                return cuts.capped(bands, size), accuracy
    raise _unreachable(code, lowest, numerics)


def _unreachable(code: Code, accuracy: Accuracy, numerics: Numerics) -> AccuracyError:
    """The error for a scheme that cannot reach `accuracy`."""
    if numerics.integral:
        return AccuracyError(
            f"{code.scheme} cannot give this integer product exactly: the values are too large "
            "for the rounding that mixing adds. Leave the scheme to the planner, or pass "
            'dtype="float64" (--dtype float64).'
        )
    loose = minimal_decoding(code, dataclasses.replace(accuracy, rtol=math.inf))
    assert loose is not None
    remedies = ["raise rtol"]
    if code.mixes:
        remedies.append("lower delta_p, k_a or k_b")
    if code.scheme.points != "auto":
        remedies.append('use points="auto"')
    return AccuracyError(
        f"rtol={numerics.rtol_for(accuracy.rtol):g} cannot be met: with {code.scheme}, "
        f"rounding may reach {numerics.rtol_for(loose.bound):.1e} on these operands. "
        f"To go on, {', or '.join(remedies)}."
    )
