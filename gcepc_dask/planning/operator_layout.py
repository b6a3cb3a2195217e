"""Choosing a scheme for shares that stay on the workers: least memory first, then latency."""

from __future__ import annotations

import contextlib
import dataclasses

import numpy as np

from gcepc_storage import blocks
from gcepc_storage.errors import AccuracyError
from gcepc_storage.profile import Profile

from ..coding.code import code_of
from ..coding.decoder import Accuracy, stalled_amplification
from ..coding.scheme import Scheme, mixes
from . import cuts
from .accuracy import accurate_bands, depth_model
from .budget import PROCESS_BYTES, Budget, budget_for
from .cost import CLIENT_TASK, READ_BYTE, TASK_LATENCY, filled
from .numerics import Numerics, numerics_for
from .workload import Operand, Requirements, Resources, Workload

MOST_VECTORS = 64
"""Vectors in one round. A wider block is multiplied in parts."""

_STREAM_BYTE = 0.12e-9
"""Seconds to multiply one resident byte by a vector."""
# A scheme that saves memory may be this much slower than the fastest.
_SLOWER = 3.0
# Of a worker's free memory, the part for one direction's shares. The rest is for the other
# direction, for building shares, and for those of a worker that dies.
_RESIDENT_PART = 0.3
_MOST_PARTS = 64
_VECTOR_BYTES = 16
# Each band is a round of every product, so a code that needs many to be accurate is too slow.
_MOST_BANDS = 2


@dataclasses.dataclass(frozen=True)
class OperatorLayout:
    """One direction of an operator: `operand`ᵀ·x, with a round for each group and band."""

    operand: Operand
    scheme: Scheme
    numerics: Numerics
    budget: Budget
    accuracy: Accuracy
    run: int
    panels: list[range]
    bands: list[range]
    vectors: int
    """How many columns of x go in one round."""
    streamed: bool
    nbytes: int
    """Of all the shares: on the workers, or in the store if they are streamed."""
    matrix_bytes: int
    seconds: float
    """Of one task."""


@dataclasses.dataclass(frozen=True)
class _Option:
    scheme: Scheme
    groups: int
    total: float
    slot: float
    latency: float
    fits: bool


def operator_layout(a: Operand, resources: Resources, requirements: Requirements) -> OperatorLayout:
    workers, stragglers = resources.workers, requirements.stragglers_on(resources.workers)
    budget = budget_for(resources, a.read_overhead, dense=not a.sparse)
    capacity = _RESIDENT_PART * (resources.memory - PROCESS_BYTES - budget.streaming)
    parts = range(1, min(workers - stragglers, max(1, a.width), _MOST_PARTS) + 1)
    schemes = [Scheme(k_a=k, groups=k + stragglers) for k in parts]
    options = [
        _option(a, scheme, groups, workers, capacity)
        for scheme in ([requirements.scheme] if requirements.scheme else schemes)
        for groups in _group_counts(max(1, workers // scheme.workers))
    ]
    held = [option for option in options if option.fits]
    quick = min((option.latency for option in held), default=0) * _SLOWER
    # Sizes within a few percent count as equal, so that latency decides among them.
    held.sort(key=lambda o: (o.latency > quick, round(np.log(o.total + 1) / 0.02), o.latency))
    for option in held:
        with contextlib.suppress(AccuracyError):
            found = _layout(
                a, option.scheme, option.groups, budget, requirements, option.total, False
            )
            stalled = 2 * stalled_amplification(code_of(option.scheme))
            safe = found.accuracy.noise(stalled, 2 * option.scheme.workers) <= requirements.rtol
            if (
                requirements.scheme
                or not mixes(option.scheme)
                or (safe and len(found.bands) <= _MOST_BANDS)
            ):
                return found
    # In the store, one copy serves every worker, so mixing would only add to what is read.
    scheme = requirements.scheme or schemes[0]
    groups = max(1, min(workers * budget.lanes // scheme.workers * scheme.groups, a.width))
    total = _option(a, scheme, groups, workers, capacity).total / (
        1 if mixes(scheme) else scheme.groups
    )
    return _layout(a, scheme, groups, budget, requirements, total, True)


def _group_counts(most: int) -> list[int]:
    return sorted({most, *(1 << power for power in range(most.bit_length()))})


def _option(a: Operand, scheme: Scheme, groups: int, workers: int, capacity: float) -> _Option:
    rows, width = a.height / scheme.k_p, -(-a.width // (groups * scheme.k_a))
    entries = a.entries * scheme.weight_a / (groups * scheme.k_a * scheme.k_p)
    if mixes(scheme):
        entries = float(filled(entries, rows * width)) if a.sparse else rows * width
    slots, size = groups * scheme.workers, entries * a.entry_bytes
    slot = size + 4 * rows * a.sparse
    vectors = 8 * (rows + width) * 4 * READ_BYTE
    latency = TASK_LATENCY + slots * (CLIENT_TASK + vectors) + slot * _STREAM_BYTE
    return _Option(
        scheme, groups, slots * size, slot, latency, slot * -(-slots // workers) <= capacity
    )


def _layout(
    a: Operand,
    scheme: Scheme,
    groups: int,
    budget: Budget,
    requirements: Requirements,
    total: float,
    streamed: bool,
) -> OperatorLayout:
    count = groups * scheme.k_a
    balance = a.sparse and not mixes(scheme)
    panels = (
        cuts.balanced([a.profile.cols], count) if balance else blocks.split(range(a.width), count)
    )
    # A task holds its part of x and of the result, and copies of them on their way.
    longest = max(1, budget.room // (8 * _VECTOR_BYTES))
    panels = cuts.capped(panels, longest, scheme.k_a)
    bands = cuts.capped([range(a.height)], longest * scheme.k_p)
    line = _VECTOR_BYTES * (len(bands[0]) // scheme.k_p + max(map(len, panels)) + 1)
    vectors = int(np.clip(budget.room // (4 * line), 1, MOST_VECTORS))
    x = Profile.empty((a.height, vectors))
    x.cols.peaks[:], x.largest, x.smallest = a.height, 1.0, 1.0
    load = Workload(a, Operand("x", x, np.dtype(np.float64), False, vectors))
    numerics = numerics_for(a, load.b, mixes(scheme), requirements.rtol)
    run, depth = depth_model(load, scheme, budget, [panels, [range(vectors)]])
    bands, accuracy = accurate_bands(bands, code_of(scheme), numerics, depth)
    rate = READ_BYTE + _STREAM_BYTE if streamed else _STREAM_BYTE
    seconds = TASK_LATENCY + rate * total / (
        len(panels) / scheme.k_a * len(bands) * scheme.group_size
    )
    return OperatorLayout(
        operand=a,
        scheme=scheme,
        numerics=numerics,
        budget=budget,
        accuracy=accuracy,
        run=run,
        panels=panels,
        bands=bands,
        vectors=vectors,
        streamed=streamed,
        nbytes=round(total),
        matrix_bytes=a.entries * a.entry_bytes,
        seconds=seconds,
    )
