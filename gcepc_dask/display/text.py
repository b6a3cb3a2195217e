"""Plain-text accounts of plans, matrices, products, reports and operators."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

from gcepc_storage.matrix import Matrix

from . import summaries

if TYPE_CHECKING:
    from ..planning.plan import Plan
    from ..planning.resident import Residence
    from ..report import Report

_WIDTH = 100


def plan_text(plan: Plan) -> str:
    return _table(summaries.of_plan(plan))


def report_text(report: Report) -> str:
    return _table(summaries.of_report(report))


def matrix_text(matrix: Matrix) -> str:
    return _table(summaries.of_matrix(matrix))


def product_text(matrix: Matrix, report: Report) -> str:
    """One line, since a product is often printed beside its report."""
    return repr(matrix).replace("Matrix", "Product", 1)


def operator_text(plans: Sequence[Residence], tolerance: int, closed: bool) -> str:
    return _table(summaries.of_operator(plans, tolerance, closed))


def _table(summary: summaries.Summary) -> str:
    indent = max((len(name) for name, _ in summary.rows), default=0) + 4
    # Paths and addresses stay whole, so that they can be copied.
    wrapper = textwrap.TextWrapper(_WIDTH - indent, break_long_words=False, break_on_hyphens=False)
    lines = [f"{summary.title}: {summary.headline}"]
    for name, value in summary.rows:
        parts = [part for line in value.split("\n") for part in wrapper.wrap(line)]
        lines.append(f"  {name}".ljust(indent) + ("\n" + " " * indent).join(parts))
    return "\n".join(lines)
