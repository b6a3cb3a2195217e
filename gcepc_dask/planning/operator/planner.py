"""Choosing a scheme for shares that stay on the workers: least memory first, then latency."""

from __future__ import annotations

import contextlib

from gcepc_storage.errors import AccuracyError

from ...coding.scheme import Scheme, mixes
from ..budget import PROCESS_BYTES
from .form import Candidate, Form, OperatorLayout

# A scheme that saves memory may be this much slower than the fastest.
_SLOWER = 3.0
# Of a worker's free memory, the part for shares. The rest is for building them, and for those of
# a worker that dies.
_RESIDENT_PART = 0.6


def operator_layout(form: Form) -> OperatorLayout:
    resources, given = form.resources, form.requirements.scheme
    schemes, lanes = [given] if given else form.schemes(), resources.workers * form.budget.lanes
    candidates = [
        form.candidate(scheme, rounds)
        for scheme in schemes
        for rounds in _round_counts(scheme, lanes)
    ]
    free = resources.memory - PROCESS_BYTES - form.budget.streaming
    room = _RESIDENT_PART * free / form.sets_of_shares
    for candidate in _by_preference(candidates, resources.workers, room):
        with contextlib.suppress(AccuracyError):
            return form.layout(candidate, streamed=False)
    # In the store, one copy serves every worker, so mixing would only add to what is read.
    rounds = _round_counts(schemes[0], lanes)[-1]
    return form.layout(form.candidate(schemes[0], rounds), streamed=True)


def _round_counts(scheme: Scheme, lanes: int) -> list[int]:
    """Numbers of rounds, up to that whose needed slots fill the cluster's `lanes`."""
    most = max(1, lanes // (scheme.groups_needed * scheme.group_threshold))
    return sorted({most, *(1 << power for power in range(most.bit_length()))})


def _by_preference(candidates: list[Candidate], workers: int, room: float) -> list[Candidate]:
    """Those that fit `room` on each worker: the smallest first, unless they are far slower."""
    held = [c for c in candidates if c.slot * -(-c.rounds * c.scheme.workers // workers) <= room]
    quick = min((c.latency for c in held), default=0) * _SLOWER
    # Sizes within a few percent of the least count as equal, and copies are then the simpler.
    least = min((c.total for c in held if c.latency <= quick), default=0) * 1.02
    return sorted(
        held, key=lambda c: (c.latency > quick, max(c.total, least), mixes(c.scheme), c.latency)
    )
