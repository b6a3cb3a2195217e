"""What is said about an operator."""

from __future__ import annotations

from collections.abc import Sequence

from ..coding.scheme import mixes
from ..planning.operator.form import OperatorLayout
from .summaries import Summary, headline, scheme_name, stall_tolerance
from .units import size


def of_operator(plans: Sequence[OperatorLayout], tolerance: int, closed: bool) -> Summary:
    """`plans` are those of the two directions, or the one of a Gram operator."""
    a, gram = plans[-1].operand, len(plans) == 1
    gist = headline((a.height, a.width), plans[-1].numerics.working, a.sparse)
    if gram:
        metric = plans[0].numerics.query.metric
        name = "Gram" if metric.is_the_sum else metric.name
        gist = f"{a.width:,} × {a.width:,}, the {name} matrix of {gist}"
    if closed:
        return Summary("Operator", f"{gist}, closed", [])
    rows = [("tolerance", stall_tolerance(tolerance)), ("matrix", size(plans[-1].matrix_bytes))]
    for name, plan in zip(("op @ x", "op.T @ y"), plans, strict=False):
        held = f"{size(plan.nbytes)} {'streamed from the store' if plan.streamed else 'resident'}"
        if plan.matrix_bytes:
            held += f", {plan.nbytes / plan.matrix_bytes:.2f}× the matrix"
        copies = (tolerance + 1) * plan.matrix_bytes
        held += f" (replication in memory: {size(copies)}, {tolerance + 1}×)"
        if mixes(plan.scheme) and not plan.streamed and plan.nbytes < copies:
            held += f"\nthe code saves {size(copies - plan.nbytes)}"
        rows.append((name, f"{scheme_name(plan.scheme)}\n{held}"))
    return Summary("Operator", gist, rows)
