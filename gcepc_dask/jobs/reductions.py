"""Sums, means, variances and counts of a matrix, with zeros counted."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from gcepc_storage.errors import AccuracyError
from gcepc_storage.matrices.matrix import Matrix
from gcepc_storage.transforms.elementwise import Elementwise

from ..kernels.scaling import ldexp
from .resolving import Resolver

# Integers are cut into parts of so many bits, whose sums double precision holds exactly.
_PART_BITS = 16


class Reductions:
    """`axis` is as in NumPy, where None is all entries."""

    def __init__(self, resolver: Resolver, matrix: Matrix, axis: int | None) -> None:
        self._resolver, self._matrix, self._over_all = resolver, matrix, axis is None
        # All entries are reduced by way of the side that has the fewer lines.
        self._axis = int(matrix.shape[0] < matrix.shape[1]) if axis is None else axis
        self._count = matrix.shape[0] * matrix.shape[1] if axis is None else matrix.shape[axis]

    def _of(self, function: Callable[[np.ndarray], np.ndarray]) -> Reductions:
        axis = None if self._over_all else self._axis
        return Reductions(self._resolver, Elementwise(self._matrix, function, "parts"), axis)

    def _total(self, field: str) -> Any:
        lines = getattr(self._resolver.totals(self._matrix, self._axis), field)
        return lines.sum() if self._over_all else lines.copy()

    def count_nonzero(self) -> Any:
        if self._matrix.dtype.kind == "c":
            return self._of(np.abs).count_nonzero()
        return self._total("count")

    def _float_sum(self) -> Any:
        if self._matrix.dtype.kind != "c":
            return self._total("sum")
        parts = (self._of(part)._total("sum") for part in (np.real, np.imag))
        return np.stack(list(parts), axis=-1).view(np.complex128)[..., 0][()]

    def sum(self) -> Any:
        if self._matrix.dtype.kind not in "biu":
            return self._float_sum()
        if np.all(self._total("magnitude") < 2.0**53):
            return self._total("sum").astype(np.int64)
        exact: Any = 0
        for shift in range(0, 8 * self._matrix.dtype.itemsize, _PART_BITS):
            part = self._of(functools.partial(_part_of, shift))._total("sum")
            exact = exact + (np.asarray(part).astype(np.int64).astype(object) << shift)
        try:
            unsigned = self._matrix.dtype == np.uint64
            return np.array(exact, np.uint64 if unsigned else np.int64)[()]
        except OverflowError:
            raise AccuracyError(
                "The sum does not fit 64 bits. Sum it in floating point, after "
                "map(lambda v: v.astype(float))."
            ) from None

    def mean(self) -> Any:
        with np.errstate(all="ignore"):
            return self._float_sum() / np.float64(self._count)

    def var(self, ddof: float) -> Any:
        if self._matrix.dtype.kind == "c":
            return self._of(np.real).var(ddof) + self._of(np.imag).var(ddof)
        found = self._resolver.statistics(self._matrix, self._axis)
        with np.errstate(all="ignore"):
            divisor = np.float64(max(0.0, self._count - ddof))
            variances = ldexp(found.spoiled(found.spread) / divisor, 2 * found.exponent)
            if not self._over_all:
                return variances
            means, rests = (ldexp(x, found.exponent) for x in (found.mean, found.mean_rest))
            means = (means - means[:1]) + rests
            between = ((means - means.sum() / len(means)) ** 2).sum() if len(means) else 0.0
            return variances.sum() + found.height * between / divisor


def _part_of(shift: int, integers: np.ndarray) -> np.ndarray:
    """Some of their bits. The highest part keeps the sign."""
    if integers.itemsize * 8 <= shift + _PART_BITS:
        return integers >> shift
    return (integers >> shift) & (2**_PART_BITS - 1)
