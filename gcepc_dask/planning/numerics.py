"""Which arithmetic keeps the accuracy contract for these operands."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from gcepc_storage.errors import AccuracyError

from .workload import Operand

# Squares and sums stay well inside the normal range of float64 between these powers of two.
_SAFE_EXPONENT = 960


@dataclasses.dataclass(frozen=True)
class Numerics:
    dtype: np.dtype
    """Of the product."""
    working: np.dtype
    """Of the accumulators."""
    finite: bool
    scaled: bool
    """Whether columns are divided by their norms first."""
    rtol: float
    """What the decoder must reach; infinite where the arithmetic is exact."""
    may_overflow: bool = False
    """Whether the counts alone cannot show that an integer product fits int64."""

    @property
    def exact(self) -> bool:
        return self.dtype.kind == "i"


def product_dtype(a: np.dtype, b: np.dtype) -> np.dtype:
    return np.dtype(np.int64) if a.kind in "biu" and b.kind in "biu" else np.result_type(a, b)


def largest_sum(a: Operand, b: Operand) -> float:
    """A bound on Σ|a_ki|·|b_kj| for real operands."""
    terms = min(a.profile.longest_column, b.profile.longest_column)
    return a.profile.largest * b.profile.largest * terms


def numerics_for(a: Operand, b: Operand, mixes: bool, rtol: float) -> Numerics:
    """Raises `AccuracyError` where a scheme that mixes cannot keep the contract."""
    dtype = product_dtype(a.dtype, b.dtype)
    working = np.dtype(np.complex128 if dtype.kind == "c" else np.float64)
    finite = not (a.profile.nonfinite or b.profile.nonfinite)
    if mixes:
        refuse_nonfinite(a)
        refuse_nonfinite(b)
        if dtype.kind == "i":
            # Rounding gives the exact integer once the noise, half the bound, is below a half.
            norms = math.prod(x.profile.largest * x.profile.longest_column**0.5 for x in (a, b))
            rtol = 0.99 / max(1.0, norms)
        return Numerics(dtype, working, True, True, rtol)
    if dtype.kind == "i":
        # Wrapping int64 sums are right whenever the result fits; float64 is faster while exact.
        reach = largest_sum(a, b)
        working = working if reach < 2.0**52 else dtype
        return Numerics(dtype, working, True, False, math.inf, reach > 0.99 * 2.0**63)
    tiny = a.profile.smallest * b.profile.smallest < 2.0**-_SAFE_EXPONENT
    huge = largest_sum(a, b) > 2.0**_SAFE_EXPONENT
    return Numerics(dtype, working, finite, finite and (tiny or huge), rtol)


def refuse_nonfinite(operand: Operand) -> None:
    if position := operand.profile.nonfinite:
        row, col = position[::-1] if operand.transposed else position
        raise AccuracyError(
            f"{operand.name}[{row}, {col}] is NaN or infinite, and a scheme that mixes blocks "
            "would spread it to entries that do not depend on it. Replace the value, or leave "
            "the scheme to the planner."
        )
