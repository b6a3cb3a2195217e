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
from .cost import filled
from .numerics import Numerics, numerics_for
from .rates import READ_BYTE, TASK_LATENCY
from .workload import Operand, Requirements, Resources, Workload

MOST_VECTORS = 64
"""Vectors in one round. A wider block is multiplied in parts."""

MOST_PARTS = 64
"""The most blocks that the planner mixes into one share."""

_STREAM_BYTE = 0.12e-9
"""Seconds to multiply one resident byte by a vector."""
_CALL_LATENCY, _CLIENT_CALL = 1.5e-3, 0.4e-3
"""Seconds for the trip of a call to a worker, and what the client spends on each."""
# A scheme that saves memory may be this much slower than the fastest.
_SLOWER = 3.0
# Of a worker's free memory, the part for one direction's shares. The rest is for the other
# direction, for building shares, and for those of a worker that dies.
_RESIDENT_PART = 0.3
_VECTOR_BYTES = 16
# Each band is a round of every product, so a code that needs many to be accurate is too slow.
_MOST_BANDS = 2


@dataclasses.dataclass(frozen=True)
class OperatorLayout:
    """One set of shares of `operand`, with a round for each group of panels and each band."""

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
class Candidate:
    """A scheme and a number of rounds, with the bytes of one slot and the seconds of a product."""

    scheme: Scheme
    rounds: int
    slot: float
    latency: float

    @classmethod
    def of(
        cls, a: Operand, scheme: Scheme, rounds: int, entries: float, rows: float, sent: float
    ) -> Candidate:
        """For slots of so many entries and rows, whose calls carry `sent` numbers in all."""
        slot = entries * a.entry_bytes + 4 * rows * a.sparse
        calls = rounds * scheme.workers * (_CLIENT_CALL + 8 * sent * 4 * READ_BYTE)
        return cls(scheme, rounds, slot, task_seconds(slot, streamed=False) + calls)

    @property
    def total(self) -> float:
        return self.rounds * self.scheme.workers * self.slot

    @property
    def stored(self) -> float:
        """In the store, where copies are not needed."""
        return self.total / (1 if mixes(self.scheme) else self.scheme.groups)


def task_seconds(nbytes: float, streamed: bool) -> float:
    if streamed:
        return TASK_LATENCY + nbytes * (READ_BYTE + _STREAM_BYTE)
    return _CALL_LATENCY + nbytes * _STREAM_BYTE


def capacity(resources: Resources, budget: Budget) -> float:
    """The bytes of one direction's shares that a worker may hold."""
    return _RESIDENT_PART * (resources.memory - PROCESS_BYTES - budget.streaming)


def round_counts(scheme: Scheme, lanes: int) -> list[int]:
    """Numbers of rounds, up to that whose needed slots fill the cluster's `lanes`."""
    most = max(1, lanes // (scheme.groups_needed * scheme.group_threshold))
    return sorted({most, *(1 << power for power in range(most.bit_length()))})


def by_preference(candidates: list[Candidate], workers: int, room: float) -> list[Candidate]:
    """Those that fit `room` on each worker: the smallest first, unless they are far slower."""
    held = [c for c in candidates if c.slot * -(-c.rounds * c.scheme.workers // workers) <= room]
    quick = min((c.latency for c in held), default=0) * _SLOWER
    # Sizes within a few percent of the least count as equal, and copies are then the simpler.
    least = min((c.total for c in held if c.latency <= quick), default=0) * 1.02
    return sorted(
        held, key=lambda c: (c.latency > quick, max(c.total, least), mixes(c.scheme), c.latency)
    )


def vectors_like(a: Operand, count: int) -> Operand:
    """Ordinary vectors for `a`ᵀ, to plan with."""
    x = Profile.empty((a.height, count))
    x.cols.peaks[:], x.largest, x.smallest = a.height, 1.0, 1.0
    return Operand("x", x, np.dtype(np.float64), False, count)


def operator_layout(a: Operand, resources: Resources, requirements: Requirements) -> OperatorLayout:
    """For `a`ᵀ·x."""
    workers, stragglers = resources.workers, requirements.stragglers_on(resources.workers)
    budget = budget_for(resources, a.read_overhead, dense=not a.sparse)
    parts = range(1, min(workers - stragglers, max(1, a.width), MOST_PARTS) + 1)
    schemes = [Scheme(k_a=k, groups=k + stragglers) for k in parts]
    schemes = [requirements.scheme] if requirements.scheme else schemes
    candidates = [
        _candidate(a, scheme, groups)
        for scheme in schemes
        for groups in round_counts(scheme, workers * budget.lanes)
    ]
    for candidate in by_preference(candidates, workers, capacity(resources, budget)):
        with contextlib.suppress(AccuracyError):
            found, scheme = _layout(a, candidate, budget, requirements, False), candidate.scheme
            stalled = 2 * stalled_amplification(code_of(scheme))
            safe = found.accuracy.noise(stalled, 2 * scheme.workers) <= requirements.rtol
            if (
                requirements.scheme
                or not mixes(scheme)
                or (safe and len(found.bands) <= _MOST_BANDS)
            ):
                return found
    # In the store, one copy serves every worker, so mixing would only add to what is read.
    groups = max(1, min(round_counts(schemes[0], workers * budget.lanes)[-1], a.width))
    return _layout(a, _candidate(a, schemes[0], groups), budget, requirements, True)


def _candidate(a: Operand, scheme: Scheme, groups: int) -> Candidate:
    rows, width = a.height / scheme.k_p, -(-a.width // (groups * scheme.k_a))
    entries = a.entries * scheme.weight_a / (groups * scheme.k_a * scheme.k_p)
    if mixes(scheme):
        entries = float(filled(entries, rows * width)) if a.sparse else rows * width
    return Candidate.of(a, scheme, groups, entries, rows, rows + width)


def _layout(
    a: Operand, candidate: Candidate, budget: Budget, requirements: Requirements, streamed: bool
) -> OperatorLayout:
    scheme, groups = candidate.scheme, candidate.rounds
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
    load = Workload(a, vectors_like(a, vectors))
    numerics = numerics_for(a, load.b, mixes(scheme), requirements.rtol)
    run, depth = depth_model(load, scheme, budget, [panels, [range(vectors)]])
    bands, accuracy = accurate_bands(bands, code_of(scheme), numerics, depth)
    cut = len(panels) / count * len(bands)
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
        nbytes=round(candidate.stored if streamed else candidate.total),
        matrix_bytes=a.entries * a.entry_bytes,
        seconds=task_seconds(candidate.slot / cut, streamed),
    )
