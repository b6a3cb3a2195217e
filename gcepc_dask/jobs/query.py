"""Checking what is asked of a product: by itself, and against the operands."""

from __future__ import annotations

import difflib
import math
import numbers
import sys
from typing import Any

import numpy as np

from gcepc_storage import blocks
from gcepc_storage.errors import InputError, InputTypeError

from ..coding.scheme import whole_number
from ..kernels.query import METRICS, Query
from ..planning.numerics import product_dtype
from .factors import Factors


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
    if not isinstance(diagonal, bool | np.bool_):
        raise InputTypeError(f"diagonal must be True or False, not {diagonal!r}.")
    if dtype is not None:
        try:
            dtype = blocks.check_dtype(dtype, "The product")
        except TypeError:
            dtype = f"{dtype!r}"
        if isinstance(dtype, str) or dtype.kind == "b":
            raise InputTypeError(
                f"dtype must be an integer, real or complex type such as 'float32', not {dtype}."
            )
    return Query(metric, top_k, threshold, bool(diagonal), dtype)


def check_query(query: Query, factors: Factors) -> None:
    """Refuse what makes no sense for these operands."""
    a, b, metric = factors.a, factors.b, f"metric={query.metric!r}"
    plain = product_dtype(a.dtype, b.dtype)
    if plain.kind == "c":
        asked = {
            metric: query.metric != "dot",
            "top_k": query.top_k is not None,
            "threshold": query.threshold is not None,
        }
        for name in filter(asked.get, asked):
            raise InputError(
                f"{name} cannot go with complex operands, whose values have no order. Leave it "
                "out, or pass their real parts or magnitudes."
            )
    if query.centred and b.shape[0] < 2:
        raise InputError(
            f"{metric} needs vectors of at least 2 values, and these have {b.shape[0]}. Check "
            "which way round the operands are."
        )
    if query.top_k and b.vector and not a.vector:
        raise InputError(
            "top_k keeps the largest of each row, and with a vector as b each row has one entry. "
            "Make the vector the first operand."
        )
    if query.dtype is None:
        return
    holds = plain.kind if query.metric == "dot" else "f"
    if query.dtype.kind not in {"i": "iufc", "f": "fc", "c": "c"}[holds]:
        what = metric if query.metric != "dot" else f"operands of {a.dtype} and {b.dtype}"
        raise InputError(
            f"dtype={query.dtype.name!r} cannot hold what {what} give{'s' * (what == metric)}. "
            f"Choose a {'complex' if holds == 'c' else 'floating-point'} type."
        )
    sparse = query.selects or (a.sparse and b.sparse and not query.centred)
    if query.dtype == np.float16 and sparse:
        raise InputError(
            "dtype='float16' cannot go with a sparse answer, which SciPy could not hold. Choose "
            "'float32'."
        )
