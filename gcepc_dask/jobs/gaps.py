"""`missing` and `min_periods`, and the operands as a query compares them."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from gcepc_storage.errors import InputError
from gcepc_storage.matrices.matrix import Matrix
from gcepc_storage.messages import brief
from gcepc_storage.transforms.elementwise import Elementwise

from ..coding.scheme import whole_number
from ..metrics.pairwise import PAIRWISE, Pairwise
from ..query import Query
from .factors import Factors


def with_gaps(query: Query, missing: Any, min_periods: Any) -> Query:
    if not (missing is None or (isinstance(missing, str) and missing in ("zero", "pairwise"))):
        raise InputError(f'missing must be "zero" or "pairwise", not {brief(missing)}.')
    usual = Pairwise.min_periods
    min_periods = usual if min_periods is None else whole_number("min_periods", min_periods, 0)
    if missing != "pairwise":
        if min_periods != usual:
            raise InputError(
                "min_periods counts the positions that two vectors both have, so it needs "
                'missing="pairwise" (--missing pairwise).'
            )
        return dataclasses.replace(query, nan_as_zero=missing == "zero")
    if query.metric.name not in PAIRWISE:
        raise InputError(
            f'missing="pairwise" cannot go with metric={query.metric.name!r}, only with '
            f'{", ".join(PAIRWISE)}. To count NaN as 0, pass missing="zero" (--missing zero).'
        )
    return dataclasses.replace(query, metric=PAIRWISE[query.metric.name](min_periods=min_periods))


def remedy_for_gaps(query: Query) -> str:
    if query.nan_as_zero:
        return 'missing="zero" leaves infinity as it is, so replace that.'
    as_zero = 'missing="zero" (--missing zero)'
    if query.metric.name not in PAIRWISE:
        return f"To count NaN as 0, pass {as_zero}."
    return (
        'To compare each pair where both have values, pass missing="pairwise" (--missing '
        f"pairwise); to count NaN as 0, {as_zero}."
    )


def compared(factors: Factors, query: Query) -> Factors:
    """With the lazy steps that the query takes on each vector before any product."""

    def stepped(matrix: Matrix, by_rows: bool) -> Matrix:
        if query.nan_as_zero and matrix.dtype.kind in "fc":
            matrix = Elementwise(matrix, _nan_as_zero, "NaN as 0")
        vectors = matrix.T if by_rows else matrix
        if (changed := query.metric.operand(vectors)) is vectors:
            return matrix
        return changed.T if by_rows else changed

    b = stepped(factors.b, by_rows=False)
    a = b if factors.gram else stepped(factors.a, by_rows=factors.flip)
    return dataclasses.replace(factors, a=a, b=b)


def _nan_as_zero(values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), 0, values)
