"""The operator aᵀ·x, whose shares are panels of `a`."""

from __future__ import annotations

import numpy as np

from gcepc_storage.errors import AccuracyError
from gcepc_storage.memory import blocks

from ...coding.code import code_of
from ...coding.decoder import stalled_amplification
from ...coding.scheme import Scheme, mixes
from .. import cuts
from ..accuracy import accurate_bands, depth_model
from ..numerics import numerics_for
from ..tiling import filled
from ..workload import Workload
from .form import (
    MOST_PARTS,
    MOST_VECTORS,
    Candidate,
    Form,
    OperatorLayout,
    task_seconds,
    vectors_like,
)

_VECTOR_BYTES = 16
# Each band is a round of every product, so a code that needs many to be accurate is too slow.
_MOST_BANDS = 2


class PlainForm(Form):
    # One for each direction.
    sets_of_shares = 2

    def schemes(self) -> list[Scheme]:
        most = min(self.resources.workers - self.stragglers, max(1, self.a.width), MOST_PARTS)
        return [Scheme(k_a=k, groups=k + self.stragglers) for k in range(1, most + 1)]

    def candidate(self, scheme: Scheme, rounds: int) -> Candidate:
        a, rounds = self.a, max(1, min(rounds, self.a.width))
        rows, width = a.height / scheme.k_p, -(-a.width // (rounds * scheme.k_a))
        entries = a.entries * scheme.weight_a / (rounds * scheme.k_a * scheme.k_p)
        if mixes(scheme):
            entries = float(filled(entries, rows * width)) if a.sparse else rows * width
        return Candidate.of(a, scheme, rounds, entries, rows, rows + width)

    def layout(self, candidate: Candidate, streamed: bool) -> OperatorLayout:
        a, budget, requirements = self.a, self.budget, self.requirements
        scheme, groups = candidate.scheme, candidate.rounds
        count = groups * scheme.k_a
        balance = a.sparse and not mixes(scheme)
        panels = (
            cuts.balanced([a.profile.cols], count)
            if balance
            else blocks.split(range(a.width), count)
        )
        # A task holds its part of x and of the result, and copies of them on their way.
        longest = max(1, budget.room // (8 * _VECTOR_BYTES))
        panels = cuts.capped(panels, longest, scheme.k_a)
        bands = cuts.capped([range(a.height)], longest * scheme.k_p)
        line = _VECTOR_BYTES * (len(bands[0]) // scheme.k_p + max(map(len, panels)) + 1)
        vectors = int(np.clip(budget.room // (4 * line), 1, MOST_VECTORS))
        workload = Workload(a, vectors_like(a, vectors))
        numerics = numerics_for(a, workload.b, mixes(scheme), requirements.rtol)
        run, depth = depth_model(workload, scheme, budget, [panels, [range(vectors)]])
        bands, accuracy = accurate_bands(bands, code_of(scheme), numerics, depth)
        if mixes(scheme) and not requirements.scheme:
            stalled = 2 * stalled_amplification(code_of(scheme))
            noise = accuracy.noise(stalled, 2 * scheme.workers)
            if noise > requirements.rtol or len(bands) > _MOST_BANDS:
                raise AccuracyError(f"{scheme} would not be accurate at once, if workers stall.")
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
