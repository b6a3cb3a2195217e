"""What is said about an operator."""

from __future__ import annotations

from collections.abc import Sequence

from ..planning.operator_layout import OperatorLayout
from .summaries import Summary, headline, scheme_name, stall_tolerance
from .units import size


def of_operator(plans: Sequence[OperatorLayout], tolerance: int, closed: bool) -> Summary:
    a = plans[1].operand
    gist = headline((a.height, a.width), plans[1].numerics.working, a.sparse)
    if closed:
        return Summary("Operator", f"{gist}, closed", [])
    rows = [("tolerance", stall_tolerance(tolerance)), ("matrix", size(plans[1].matrix_bytes))]
    for name, plan in zip(("op @ x", "op.T @ y"), plans, strict=True):
        held = f"{size(plan.nbytes)} {'streamed from the store' if plan.streamed else 'resident'}"
        if plan.matrix_bytes:
            held += f", {plan.nbytes / plan.matrix_bytes:.2f}× the matrix"
        copies = f"{size((tolerance + 1) * plan.matrix_bytes)}, {tolerance + 1}×"
        rows.append((name, f"{scheme_name(plan.scheme)}\n{held} (replication in memory: {copies})"))
    return Summary("Operator", gist, rows)
