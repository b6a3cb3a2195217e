"""The planner's choice as a `Plan`, with its reason."""

from __future__ import annotations

from collections.abc import Sequence

from ..coding.scheme import kind_of, mixes
from .plan import Plan
from .planner import Choice
from .workload import Resources


def plan_of(
    ranked: Sequence[Choice],
    resources: Resources,
    stragglers: int,
    forced: bool,
    entries: float | None = None,
) -> Plan:
    """`entries` are those of the answer, where they are better known than from the profiles."""
    layout, cost = ranked[0].layout, ranked[0].clock.cost
    workload, scheme = layout.workload, layout.scheme
    entries = round(workload.answer_entries if entries is None else entries)
    groups, sparse = layout.group_count, workload.sparse_answer
    # Only the tiles on and above the diagonal are stored.
    stored = entries * (float(cost.tiling.computed) if layout.mirrored else 1)
    sides = zip((workload.a, workload.b), layout.retiled, strict=True)
    return Plan(
        scheme=scheme,
        reason=_reason(ranked, forced),
        workers=resources.workers,
        threads=resources.threads,
        stragglers=stragglers,
        bound=ranked[0].bound,
        shape=workload.shape,
        dtype=str(layout.numerics.dtype),
        sparse=sparse,
        entries=entries,
        nbytes=round(stored * (layout.numerics.dtype.itemsize + 4 * sparse)) + layout.offset_bytes,
        tiles=(len(layout.a_panels), len(layout.b_panels)),
        bands=len(layout.bands),
        rounds=groups * len(layout.bands),
        memory=layout.memory.peak,
        memory_allowed=resources.memory,
        bytes_read=int(sum(read.nbytes for read in cost.reads)),
        bytes_moved=int(cost.bytes_moved),
        retiled=tuple(dict.fromkeys(side.name for side, again in sides if again)),
        redundancy=float(cost.tiling.tasks * cost.multiplications) / workload.products
        if workload.products
        else 1.0,
        seconds=ranked[0].seconds,
        work={name: float(seconds) for name, seconds in cost.work.items()},
        metric=workload.query.metric.name,
        error_scale=workload.query.metric.error_scale,
        method=layout.method.name,
        top_k=workload.query.top_k,
        order=workload.query.order.name.lower(),
        threshold=workload.query.threshold,
        qualifiers=workload.query.qualifiers,
        diagonal=workload.query.diagonal,
        alternatives=tuple((c.layout.scheme, c.seconds) for c in ranked[1:4]),
    )


def _reason(ranked: Sequence[Choice], forced: bool) -> str:
    chosen, rival = ranked[0], ranked[1] if len(ranked) > 1 else None
    numerics = chosen.layout.numerics
    if rival is None:
        if forced:
            return "The scheme was given."
        if numerics.query.selects:
            return "Unmixed tasks can select as they go, and write no partial sums."
        if not numerics.finite:
            return "Mixing would spread the NaN or infinity in the operands."
        return "No scheme that mixes fits this many workers and the accuracy asked for."
    ratio = rival.seconds / chosen.seconds
    comparison = f"{kind_of(rival.layout.scheme)} would take {ratio:.2g}× as long"
    if forced:
        return f"The scheme was given; {comparison}."
    more = {name: rival.clock.cost.work[name] - own for name, own in chosen.clock.cost.work.items()}
    cause = max(more, key=lambda name: float(more[name]))
    why = f"with more {cause}" if more[cause] > 0.01 * chosen.seconds else "in more tasks"
    if mixes(chosen.layout.scheme):
        return f"Mixing is fastest here: {comparison}, {why}."
    return (
        f"Unmixed tasks are fastest, and spare copies use only idle workers: {comparison}, {why}."
    )
