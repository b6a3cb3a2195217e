"""An entry as a function of its sum, in the one form by which a search can prune."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from gcepc_storage.compiled.jit import compiled, inlined, u64


class Quotient(NamedTuple):
    """entry = sum / (row term + row factor·column term − overlap·sum), if anything `divides`."""

    divides: bool = False
    row_terms: np.ndarray = np.empty(0)
    column_terms: np.ndarray = np.empty(0)
    row_factors: np.ndarray = np.empty(0)
    overlap: float = 0.0
    least_term: float = 0.0
    """No column's term is less than this times the sum."""
    counts: bool = False
    """Whether the operands hold only ones."""


@inlined
def entry_of(quotient: Any, row: Any, column: Any, total: float) -> float:
    if not quotient.divides:
        return total
    terms = quotient.row_terms[row] + quotient.row_factors[row] * quotient.column_terms[column]
    entry: float = divided(total, terms, quotient.overlap)
    return entry


@inlined
def divided(total: float, terms: float, overlap: float) -> float:
    divisor = terms - overlap * total
    return total / (divisor if divisor > 1 else 1.0)


@inlined
def sum_of(quotient: Any, row: Any, column: Any, entry: float) -> float:
    """The sum that gives an entry which is not 0, for a quotient that divides."""
    terms = quotient.row_terms[row] + quotient.row_factors[row] * quotient.column_terms[column]
    total = entry * terms / (1 + quotient.overlap * entry)
    return float(np.rint(total) if quotient.counts else total)


@compiled
def to_entries(quotient: Any, sums: Any) -> None:
    """In place, for the CSR arrays `sums`."""
    for row in range(len(sums.offsets) - 1):
        for at in range(u64(sums.offsets[row]), u64(sums.offsets[row + 1])):
            sums.values[at] = entry_of(quotient, row, u64(sums.columns[at]), sums.values[at])
