"""Plain-text accounts of plans, matrices, products, reports and operators."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from dask.utils import format_bytes

from ..coding.scheme import kind_of

if TYPE_CHECKING:
    from gcepc_storage.matrix import Matrix

    from ..planning.plan import Plan
    from ..planning.resident import Residence
    from ..report import Report

Rows = list[tuple[str, str]]


def table(title: str, rows: Rows) -> str:
    width = max(len(name) for name, _ in rows)
    return "\n".join([title, *(f"  {name:<{width}}  {value}" for name, value in rows)])


def plan_text(plan: Plan) -> str:
    return table("Plan", [(k, str(v)) for k, v in plan.to_dict().items()])


def report_text(report: Report) -> str:
    return table(
        "Report", [("scheme", kind_of(report.scheme)), ("seconds", f"{report.seconds:.2f}")]
    )


def matrix_text(matrix: Matrix) -> str:
    return table("Matrix", [(k, str(v)) for k, v in matrix.describe().items()])


def product_text(matrix: Matrix, report: Report) -> str:
    return repr(matrix).replace("Matrix", "Product", 1)


def operator_text(plans: Sequence[Residence], tolerance: int, closed: bool) -> str:
    return table("Operator", [(kind_of(p.scheme), format_bytes(p.nbytes)) for p in plans])
