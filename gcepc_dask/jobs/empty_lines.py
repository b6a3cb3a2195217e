"""Operands whose indices are ids, so that nearly all their rows or columns are empty."""

from __future__ import annotations

import warnings

from dask.utils import format_bytes

from gcepc_storage.errors import InputError
from gcepc_storage.matrices.matrix import Matrix

from ..planning.workload import Workload
from .factors import Factors

# Empty lines are a runaway once they take this much, and so many times what the entries take.
_MOST_BYTES, _MOST_TIMES, _ENTRY_BYTES = 256 * 2**20, 1000, 12


def _is_table(matrix: Matrix) -> bool:
    return matrix.format.endswith("triplets")


def advice_on_ids(factors: Factors, workload: Workload) -> str | None:
    """If an operand's indices leave nearly all of a side empty."""
    for matrix, operand in (factors.a, workload.a), (factors.b, workload.b):
        side = max(matrix.shape)
        if side > max(10**6, 20 * operand.entries):
            remedy = "open it with labels=True (--labels)" if _is_table(matrix) else "renumber them"
            return (
                f"{matrix.location or operand.name} has {operand.entries:,} entries, but indices "
                f"up to {side - 1:,}, and the work goes into the empty lines between. If they are "
                f"ids, {remedy}."
            )
    return None


def check_empty_lines(factors: Factors, workload: Workload, line_bytes: int) -> None:
    """Refuse to spend so many bytes on a table's lines, where `labels` would leave a few."""
    entries = workload.a.entries + workload.b.entries
    if line_bytes < max(_MOST_BYTES, _MOST_TIMES * _ENTRY_BYTES * entries):
        return
    if advice := advice_on_ids(factors, workload):
        message = f"The job would take {format_bytes(line_bytes)}. {advice}"
        if any(map(_is_table, factors.distinct)):
            raise InputError(message)
        warnings.warn(message, stacklevel=2)
