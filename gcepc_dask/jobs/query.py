"""Checking what is asked of a product: by itself, and against the operands."""

from __future__ import annotations

import dataclasses
import difflib
import math
import numbers
import sys
from typing import Any

import numpy as np

from gcepc_storage.errors import InputError, InputTypeError
from gcepc_storage.memory import blocks
from gcepc_storage.transforms.checks import real_number, true_or_false

from ..coding.scheme import whole_number
from ..metrics import METRICS
from ..planning.numerics import product_dtype
from ..query import Query
from .factors import Factors
from .restrictions import are_two_lists


def query_of(metric: Any, top_k: Any, threshold: Any, diagonal: Any, dtype: Any) -> Query:
    if not (isinstance(metric, str) and metric in METRICS):
        close = difflib.get_close_matches(str(metric).lower(), METRICS, 1)
        raise InputError(
            f"metric must be one of {', '.join(METRICS)}, not {metric!r}."
            + (f" Did you mean {close[0]!r}?" if close else "")
        )
    if top_k is not None:
        top_k = whole_number("top_k", top_k, 1)
    if threshold is not None:
        if isinstance(threshold, bool) or not isinstance(threshold, numbers.Real):
            raise InputTypeError(f"threshold must be a real number, not {threshold!r}.")
        # An integer stays one, since a float could not hold every int64.
        threshold = int(threshold) if isinstance(threshold, numbers.Integral) else float(threshold)
        if abs(threshold) > sys.float_info.max:
            threshold = math.inf if threshold > 0 else -math.inf
        if math.isnan(threshold):
            raise InputError("threshold is NaN, which no entry reaches. Give a number.")
    diagonal = true_or_false("diagonal", diagonal)
    if dtype is not None:
        try:
            dtype = blocks.check_dtype(dtype, "The product")
        except TypeError:
            dtype = f"{dtype!r}"
        if isinstance(dtype, str) or dtype.kind == "b":
            raise InputTypeError(
                f"dtype must be an integer, real or complex type such as 'float32', not {dtype}."
            )
    return Query(METRICS[metric], top_k, threshold, diagonal, dtype)


def qualified(query: Query, upper: Any, absolute: Any, shrink: Any) -> Query:
    metric, absolute = query.metric, true_or_false("absolute", absolute)
    if absolute and metric.is_distance:
        raise InputError(
            f"absolute cannot go with metric={metric.name!r}: distances have no sign, and the "
            "smallest are kept. Leave it out."
        )
    if absolute and query.top_k is None and query.threshold is None:
        raise InputError(
            "absolute makes top_k and threshold go by magnitude, and needs one of them. Values "
            "keep their sign."
        )
    if shrink := real_number("shrink", 0 if shrink is None else shrink, least=0):
        if not metric.shrinks:
            takers = [name for name, other in METRICS.items() if other.shrinks]
            raise InputError(
                f"shrink cannot go with metric={metric.name!r}. It is added to the denominator of "
                f"{', '.join(takers)}."
            )
        metric = dataclasses.replace(metric, shrink=shrink)
    upper = true_or_false("upper", upper)
    return dataclasses.replace(query, metric=metric, absolute=absolute, upper=upper)


def restricted(query: Query, mask: Any, exclude: Any, within: Any) -> Query:
    given = {"mask": mask, "exclude": exclude, "within": within}
    names = tuple(name for name, value in given.items() if value is not None)
    lopsided = mask is not None or exclude is not None or are_two_lists(within)
    return dataclasses.replace(query, restrictions=names, lopsided=lopsided)


def check_query(query: Query, factors: Factors) -> None:
    """Refuse what makes no sense for these operands."""
    a, b, metric = factors.a, factors.b, f"metric={query.metric.name!r}"
    plain = product_dtype(a.dtype, b.dtype)
    if plain.kind == "c":
        asked = {
            metric: not query.metric.is_the_sum,
            "top_k": query.top_k is not None,
            "threshold": query.threshold is not None,
        }
        for name in filter(asked.get, asked):
            raise InputError(
                f"{name} cannot go with complex operands, whose values have no order. Leave it "
                "out, or pass their real parts or magnitudes."
            )
    if b.shape[0] < query.metric.least_length:
        raise InputError(
            f"{metric} needs vectors of at least {query.metric.least_length} values, and these "
            f"have {b.shape[0]}. Check which way round the operands are."
        )
    if query.top_k and b.vector and not a.vector:
        raise InputError(
            "top_k keeps the largest of each row, and with a vector as b each row has one entry. "
            "Make the vector the first operand."
        )
    if query.dtype is None:
        return
    holds = plain.kind if query.metric.is_the_sum else "f"
    if query.dtype.kind not in {"i": "iufc", "f": "fc", "c": "c"}[holds]:
        what = f"operands of {a.dtype} and {b.dtype}" if query.metric.is_the_sum else metric
        raise InputError(
            f"dtype={query.dtype.name!r} cannot hold what {what} give{'s' * (what == metric)}. "
            f"Choose a {'complex' if holds == 'c' else 'floating-point'} type."
        )
    sparse = query.selects or (a.sparse and b.sparse and not query.metric.fills_zeros)
    if query.dtype == np.float16 and sparse:
        raise InputError(
            "dtype='float16' cannot go with a sparse answer, which SciPy could not hold. Choose "
            "'float32'."
        )
