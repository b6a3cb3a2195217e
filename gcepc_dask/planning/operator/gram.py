"""The operator aᴴa·x, whose shares are bands of whole rows.

With Δp = k_p, s stragglers cost (s + 2Δp − 1)/Δp times a dense matrix, where copies cost s + 1.
"""

from __future__ import annotations

import copy
import dataclasses

import numpy as np
from dask.utils import format_bytes

from gcepc_storage.errors import AccuracyError, BudgetError, InputError
from gcepc_storage.memory import blocks

from ...coding.code import code_of
from ...coding.decoder import Accuracy, minimal_decoding, stalled_amplification
from ...coding.scheme import Scheme, mixes, surviving
from ...kernels.rules import summation_depth
from .. import cuts
from ..numerics import Numerics, numerics_for
from ..tiling import filled
from ..workload import Operand, Requirements, Resources
from .form import (
    MOST_PARTS,
    MOST_VECTORS,
    Candidate,
    Form,
    OperatorLayout,
    task_seconds,
    vectors_like,
)

# Terms that are summed in one run. Each run of rows costs a pass over the result, so long ones
# come first.
_RUNS = 2**18, 2**14, 2**10, 2**7
# Of a vector in a task: as it arrives and unpacked, three sums, and the result on its way.
_VECTOR_COPIES = 8


def check_gram_scheme(scheme: Scheme | None) -> None:
    if scheme and (scheme.k_a * scheme.k_b > 1 or (mixes(scheme) and scheme.points != "auto")):
        raise InputError(
            f"{scheme} cannot serve gram=True, where one share stands for both operands. Keep "
            'k_a=1, k_b=1 and points="auto", or leave the scheme to the planner.'
        )


class GramForm(Form):
    """Also for a metric's matrix times x, which takes the mean off `shifted` columns."""

    sets_of_shares = 1

    def __init__(
        self, a: Operand, resources: Resources, requirements: Requirements, shifted: int = 0
    ) -> None:
        self._matrix_bytes = a.entries * a.entry_bytes
        stored = _with_full_columns(a, shifted) if shifted and a.sparse else a
        super().__init__(stored, resources, requirements)

    def schemes(self) -> list[Scheme]:
        most = min((self.resources.workers - self.stragglers + 1) // 2, MOST_PARTS)
        return [surviving(Scheme(k_p=k, delta_p=k), self.stragglers) for k in range(1, most + 1)]

    def candidate(self, scheme: Scheme, rounds: int) -> Candidate:
        a, parts = self.a, rounds * scheme.group_size
        shares = scheme.group_size - scheme.group_threshold + 1
        rows = -(-a.height // (parts * scheme.delta_p)) if mixes(scheme) else a.height / parts
        entries = a.entries / parts
        if mixes(scheme):
            entries = float(filled(entries, rows * a.width)) if a.sparse else rows * a.width
        return Candidate.of(a, scheme, rounds, shares * entries, shares * rows, 2 * a.width)

    def layout(self, candidate: Candidate, streamed: bool) -> OperatorLayout:
        a, budget, requirements = self.a, self.budget, self.requirements
        scheme, count = candidate.scheme, candidate.rounds
        x = vectors_like(a, 1)
        numerics = numerics_for(a, x, mixes(scheme), requirements.rtol, requirements.query)
        line = _VECTOR_COPIES * numerics.working.itemsize * max(1, a.width)
        # Shares in memory leave the space for streaming to the vectors.
        room = budget.room if streamed else budget.streaming + budget.room // 4
        if line > room:
            raise BudgetError(
                f"With gram=True a task holds vectors of all {a.width:,} columns, which take "
                f"{format_bytes(line)} where {format_bytes(room)} is free. Raise memory, or "
                "encode without gram and use op.H @ op."
            )
        rows = range(a.height)
        bands = cuts.balanced([a.profile.rows], count) if a.sparse else blocks.split(rows, count)
        run, accuracy = _summing(a, scheme, bands, numerics, bool(requirements.scheme))
        total = candidate.stored if streamed else candidate.total
        return OperatorLayout(
            operand=a,
            scheme=scheme,
            numerics=numerics,
            budget=budget,
            accuracy=accuracy,
            run=run,
            panels=[range(a.width)],
            bands=bands,
            vectors=int(np.clip(room // line, 1, MOST_VECTORS)),
            streamed=streamed,
            nbytes=round(total),
            matrix_bytes=self._matrix_bytes,
            gram=True,
            seconds=task_seconds(candidate.slot, streamed),
        )


def _with_full_columns(a: Operand, count: int) -> Operand:
    """At most what `a` becomes when so many columns, each over half full, are filled."""
    profile = copy.deepcopy(a.profile)
    profile.rows.counts += np.diff(profile.rows.edges) * count // 2
    profile.rows.peaks += count
    profile.cols.peaks[:] = a.height
    return dataclasses.replace(a, profile=profile)


def _summing(
    a: Operand, scheme: Scheme, bands: list[range], numerics: Numerics, forced: bool
) -> tuple[int, Accuracy]:
    """The longest run that keeps within rtol, even when as many workers stall as may."""
    code, height, rtol = code_of(scheme), max(map(len, bands)), numerics.rtol
    longest_row = min(a.width, scheme.delta_p * a.profile.transposed().longest_column)
    # A term meets the roundings of a row of a·x, then of a column, then of the bands' sum.
    depths = [
        summation_depth(longest_row, run)
        + min(summation_depth(height, run), a.profile.longest_column)
        + len(bands)
        for run in _RUNS
    ]
    complexity = 2 if a.dtype.kind == "c" else 1
    tries = [(run, Accuracy(rtol, complexity * d)) for run, d in zip(_RUNS, depths, strict=True)]
    amplification = stalled_amplification(code) * (2 if code.mixes else 1)
    extra = scheme.workers + 2 * scheme.delta_p
    for run, accuracy in tries:
        if accuracy.noise(amplification, extra) <= rtol and minimal_decoding(code, accuracy):
            return run, accuracy
    run, accuracy = min(tries, key=lambda pair: pair[1].depth)
    if (forced or not code.mixes) and minimal_decoding(code, accuracy):
        return run, accuracy
    reached = numerics.bound_of_sums(accuracy.noise(amplification, extra))
    raise AccuracyError(
        f"rtol={numerics.bound_of_sums(rtol):g} cannot be met: with {scheme}, rounding may reach "
        f"{reached:.1e} on this matrix. To go on, raise rtol"
        + (", or lower delta_p." if code.mixes else ".")
    )
