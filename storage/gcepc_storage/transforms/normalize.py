"""Each row, or each column, at one norm."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from ..errors import InputError
from ..matrices.matrix import Matrix
from ..matrices.windowed import Windowed
from ..messages import brief
from ..views.mapped import mapped
from .checks import checked_axis, real_number
from .lazy import Lazy, Resolver, floating
from .scale import ByLine

_NORMS = {
    "l1": lambda totals: totals.magnitude,
    "l2": lambda totals: np.sqrt(totals.squares),
    "max": lambda totals: totals.largest,
}
# Sums and squares of values within this factor of 1 neither overflow nor vanish.
_MODERATE = 1e140


def normalize(matrix: Matrix, norm: Any, axis: Any, to: Any) -> Matrix:
    if not (isinstance(norm, str) and norm in _NORMS):
        raise InputError(f'norm must be "l1", "l2" or "max", not {brief(norm)}.')
    if (to := real_number("to", to, least=0)) == 0:
        raise InputError("to must be above 0, or every value would become 0.")
    return _Normalized(matrix, norm, checked_axis(axis), to)


class _Normalized(Lazy):
    def __init__(self, base: Matrix, norm: str, axis: int, to: float) -> None:
        super().__init__(base, "normalize")
        self._norm, self._axis, self._to, self.dtype = norm, axis, to, floating(base.dtype)
        self._sizes = base.map(np.abs) if base.dtype.kind == "c" else base

    @property
    def step(self) -> str:
        return f"normalize({self._norm}, {self._axis}, {self._to!r})"

    @functools.cached_property
    def _in_two_steps(self) -> Matrix:
        bounded = _Normalized(self.base, "max", self._axis, 1.0)
        return _Normalized(bounded, self._norm, self._axis, self._to)

    def view(self, resolver: Resolver) -> Windowed:
        totals = resolver.totals(self._sizes, self._axis)
        sizes = totals.largest[np.isfinite(totals.largest) & (totals.largest > 0)]
        extreme = (sizes > _MODERATE).any() or (sizes < 1 / _MODERATE).any()
        if extreme and (self._norm, self._to) != ("max", 1):
            return resolver.readable(self._in_two_steps)
        norms = _NORMS[self._norm](totals)
        divisors = resolver.vector(np.where(norms == 0, 1.0, norms / self._to))
        change = ByLine(np.divide, 1 - self._axis, divisors, self.dtype)
        return mapped(resolver.readable(self.base), change)
