"""Which arithmetic keeps the accuracy contract for these operands."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from gcepc_storage.errors import AccuracyError

from ..coding.decoder import ROUNDOFF
from ..query import Query
from .workload import Operand

# Squares and sums stay well inside the normal range of float64 between these powers of two.
_SAFE_EXPONENT = 960
# With a threshold, the part of rtol that is left for raising near entries to it.
_FOR_THRESHOLD = 0.25
REVISED_RTOL = 0.125
"""The part of rtol that a metric which revises its entries keeps to. It is less than the last."""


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
    sums_may_wrap: bool = False
    """Whether the counts alone cannot show that an integer product fits int64."""
    integral: bool = False
    """Whether the sums are integers, and are found exactly."""
    may_overflow: bool = False
    """Whether the counts alone cannot show that the entries fit `dtype`."""
    query: Query = dataclasses.field(default_factory=Query)
    statistics_error: float = 0.0
    raised: float = 0.0
    """The error of an entry that was raised to the threshold, beyond that of its sum."""
    slack: float = 0.0
    """From how far below the threshold that is done."""
    revised_error: float = 0.0
    """What a metric that revises its entries lets stand."""

    @property
    def exact(self) -> bool:
        return self.dtype.kind in "iu"

    @property
    def _rounding(self) -> float:
        return float(np.finfo(self.dtype).eps) / 2

    def bound_of_sums(self, decoded: float) -> float:
        summed = (decoded + self.statistics_error) * self.query.metric.magnification
        return max(summed, self.revised_error)

    def rtol_for(self, decoded: float) -> float:
        """The `rtol` that allows sums with this error."""
        kept_back = 0.0 if self.query.threshold is None else _FOR_THRESHOLD
        return self.bound_of_sums(decoded) / (1 - kept_back)

    def doubt(self, noise: float) -> float:
        """As `Metric.revise` takes it. The noise of a decoding is half its bound."""
        return (2 * noise + self.statistics_error) / self.revised_error

    def bound(self, decoded: float) -> float:
        """The error of the stored entries, for sums whose error is `decoded`."""
        if self.exact:
            return 0.0
        if self.integral:
            return self._rounding + self.raised
        summed = self.bound_of_sums(decoded) + self.raised
        return summed + self._rounding * (1 + summed) * (self._rounding > ROUNDOFF)

    def with_slack(self, decoded: float, rtol: float, a: Operand, b: Operand) -> Numerics:
        """Settle which entries count as reaching the threshold: those within their error of it.

        An error that is relative to the columns' norms could dwarf the threshold, and is capped.
        """
        threshold, metric = self.query.threshold, self.query.metric
        if self.exact or threshold is None or not math.isfinite(threshold):
            return self
        # No entry near the threshold has a scale below this.
        least_scale, slack = abs(threshold) if metric.error_scale else 1.0, 0.0
        if not self.integral:
            error = self.bound_of_sums(decoded) * metric.largest_scale(a.profile, b.profile)
            slack = min(_FOR_THRESHOLD * rtol * least_scale, error)
        raised = slack / least_scale if slack else 0.0
        rounding = 2 * self._rounding * abs(threshold)
        return dataclasses.replace(self, raised=raised + 4 * ROUNDOFF, slack=slack + rounding)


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
    if mixes and not (query.metric.counts_positions or query.metric.skips_gaps):
        refuse_nonfinite(a)
        refuse_nonfinite(b)
    if query.threshold is not None:
        rtol *= 1 - _FOR_THRESHOLD
    found = (_plain if query.metric.is_the_sum else _metric)(a, b, mixes, rtol, query)
    dtype = found.dtype if query.dtype is None else query.dtype
    if dtype == np.float16 and query.selects:
        # SciPy has no sparse arrays of half precision.
        dtype = np.dtype(np.float32)
    if dtype.kind in "iu":
        may_overflow = dtype != found.dtype
    else:
        reach = 2 * query.metric.largest_scale(a.profile, b.profile)
        may_overflow = not reach < float(np.finfo(dtype).max)
    return dataclasses.replace(found, dtype=dtype, may_overflow=may_overflow, query=query)


def _exact_rtol(norms: float) -> float:
    """Rounding gives the exact integer once the noise, half the bound, is below a half."""
    return 0.99 / max(1.0, norms)


def _plain(a: Operand, b: Operand, mixes: bool, rtol: float, query: Query) -> Numerics:
    dtype = product_dtype(a.dtype, b.dtype)
    working = np.dtype(np.complex128 if dtype.kind == "c" else np.float64)
    finite = not (a.profile.nonfinite or b.profile.nonfinite)
    integral = dtype.kind == "i" and (query.dtype is None or query.dtype.kind in "iu")
    if mixes:
        if integral:
            norms = (x.profile.largest * x.profile.longest_column**0.5 for x in (a, b))
            rtol = _exact_rtol(math.prod(norms))
        return Numerics(dtype, working, True, True, rtol, integral=integral)
    reach = largest_sum(a, b)
    if integral:
        # Wrapping int64 sums are right whenever the result fits; float64 is faster while exact.
        working = working if reach < 2.0**52 else dtype
        may_wrap = reach > 0.99 * 2.0**63
        return Numerics(dtype, working, True, False, math.inf, may_wrap, integral=True)
    tiny = a.profile.smallest * b.profile.smallest < 2.0**-_SAFE_EXPONENT
    return Numerics(dtype, working, finite, tiny or reach > 2.0**_SAFE_EXPONENT, rtol)


def _metric(a: Operand, b: Operand, mixes: bool, rtol: float, query: Query) -> Numerics:
    real, terms = np.dtype(np.float64), [x.profile.longest_column for x in (a, b)]
    if query.metric.counts_positions:
        rtol = _exact_rtol(math.prod(terms) ** 0.5) if mixes else math.inf
        return Numerics(real, real, True, True, rtol, integral=True)
    # A column's values are taken from its first, which may lie √n deviations from the mean.
    error = (32 + 4 * max(terms) ** 0.5) * ROUNDOFF
    finite = query.metric.skips_gaps or not (a.profile.nonfinite or b.profile.nonfinite)
    revised = REVISED_RTOL * rtol * query.metric.reads_vectors
    rtol = rtol / query.metric.magnification - error
    return Numerics(real, real, finite, True, rtol, statistics_error=error, revised_error=revised)


def refuse_nonfinite(operand: Operand) -> None:
    if position := operand.profile.nonfinite:
        row, col = position[::-1] if operand.transposed else position
        raise AccuracyError(
            f"{operand.name}[{row}, {col}] is NaN or infinite, and a scheme that mixes blocks "
            "would spread it to entries that do not depend on it. Replace the value, or leave "
            "the scheme to the planner."
        )
