"""Which arithmetic keeps the accuracy contract for these operands."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from gcepc_storage.errors import AccuracyError

from ..coding.decoder import ROUNDOFF
from ..kernels.query import Query
from .workload import Operand

# Squares and sums stay well inside the normal range of float64 between these powers of two.
_SAFE_EXPONENT = 960


@dataclasses.dataclass(frozen=True)
class Numerics:
    dtype: np.dtype
    """Of the answer."""
    working: np.dtype
    """Of the accumulators."""
    finite: bool
    scaled: bool
    """Whether columns are divided by their norms first, or are prepared for a metric."""
    rtol: float
    """What the decoder must reach; infinite where the arithmetic is exact."""
    may_overflow: bool = False
    """Whether the counts alone cannot show that an integer product fits int64."""
    whole: bool = False
    """Whether the sums are integers, and are found exactly."""
    checked: bool = False
    """Whether the counts alone cannot show that the entries fit `dtype`."""
    query: Query = dataclasses.field(default_factory=Query)
    added: float = 0.0
    """The error of the columns' statistics."""

    @property
    def exact(self) -> bool:
        return self.dtype.kind in "iu"

    def bound_of_sums(self, decoded: float) -> float:
        return (decoded + self.added) * _magnification(self.query)

    def bound(self, decoded: float) -> float:
        """The error of the stored entries, for sums whose error is `decoded`."""
        if self.exact:
            return 0.0
        rounding = float(np.finfo(self.dtype).eps) / 2
        if self.whole:
            return rounding
        summed = self.bound_of_sums(decoded)
        return summed + rounding * (1 + summed) * (rounding > ROUNDOFF)


def _magnification(query: Query) -> int:
    """A column that is not shifted has up to √2 times the norm that it would have if centred."""
    return 2 if query.centred else 1


def product_dtype(a: np.dtype, b: np.dtype) -> np.dtype:
    return np.dtype(np.int64) if a.kind in "biu" and b.kind in "biu" else np.result_type(a, b)


def largest_sum(a: Operand, b: Operand) -> float:
    """A bound on Σ|a_ki|·|b_kj| for real operands."""
    terms = min(a.profile.longest_column, b.profile.longest_column)
    return a.profile.largest * b.profile.largest * terms


def numerics_for(
    a: Operand, b: Operand, mixes: bool, rtol: float, query: Query | None = None
) -> Numerics:
    """Raises `AccuracyError` where a scheme that mixes cannot keep the contract."""
    query = query or Query()
    if mixes and query.metric != "jaccard":
        refuse_nonfinite(a)
        refuse_nonfinite(b)
    found = (
        _plain(a, b, mixes, rtol, query)
        if query.metric == "dot"
        else _metric(a, b, mixes, rtol, query)
    )
    dtype = found.dtype if query.dtype is None else query.dtype
    if dtype == np.float16 and query.selects:
        # SciPy has no sparse arrays of half precision.
        dtype = np.dtype(np.float32)
    reach = {"dot": 2 * largest_sum(a, b), "covariance": 4 * a.profile.largest * b.profile.largest}
    if dtype.kind in "iu":
        checked = dtype != found.dtype
    else:
        checked = not reach.get(query.metric, 1.0) < float(np.finfo(dtype).max)
    return dataclasses.replace(found, dtype=dtype, checked=checked, query=query)


def _exact_rtol(norms: float) -> float:
    """Rounding gives the exact integer once the noise, half the bound, is below a half."""
    return 0.99 / max(1.0, norms)


def _plain(a: Operand, b: Operand, mixes: bool, rtol: float, query: Query) -> Numerics:
    dtype = product_dtype(a.dtype, b.dtype)
    working = np.dtype(np.complex128 if dtype.kind == "c" else np.float64)
    finite = not (a.profile.nonfinite or b.profile.nonfinite)
    whole = dtype.kind == "i" and (query.dtype is None or query.dtype.kind in "iu")
    if mixes:
        if whole:
            norms = (x.profile.largest * x.profile.longest_column**0.5 for x in (a, b))
            rtol = _exact_rtol(math.prod(norms))
        return Numerics(dtype, working, True, True, rtol, whole=whole)
    reach = largest_sum(a, b)
    if whole:
        # Wrapping int64 sums are right whenever the result fits; float64 is faster while exact.
        working = working if reach < 2.0**52 else dtype
        return Numerics(dtype, working, True, False, math.inf, reach > 0.99 * 2.0**63, True)
    tiny = a.profile.smallest * b.profile.smallest < 2.0**-_SAFE_EXPONENT
    return Numerics(dtype, working, finite, finite and (tiny or reach > 2.0**_SAFE_EXPONENT), rtol)


def _metric(a: Operand, b: Operand, mixes: bool, rtol: float, query: Query) -> Numerics:
    real, terms = np.dtype(np.float64), [x.profile.longest_column for x in (a, b)]
    if query.metric == "jaccard":
        rtol = _exact_rtol(math.prod(terms) ** 0.5) if mixes else math.inf
        return Numerics(real, real, True, True, rtol, whole=True)
    # A column's values are taken from its first, which may lie √n deviations from the mean.
    added = (32 + 4 * max(terms) ** 0.5) * ROUNDOFF
    finite = not (a.profile.nonfinite or b.profile.nonfinite)
    return Numerics(real, real, finite, True, rtol / _magnification(query) - added, added=added)


def refuse_nonfinite(operand: Operand) -> None:
    if position := operand.profile.nonfinite:
        row, col = position[::-1] if operand.transposed else position
        raise AccuracyError(
            f"{operand.name}[{row}, {col}] is NaN or infinite, and a scheme that mixes blocks "
            "would spread it to entries that do not depend on it. Replace the value, or leave "
            "the scheme to the planner."
        )
