"""Each column's count, mean and spread, in one pass, at any magnitude and with any mean."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from gcepc_storage import blocks
from gcepc_storage.blocks import Block
from gcepc_storage.jit import compiled, inlined, u64

from .scaling import loadable

# A column's state. Its non-zero values are multiplied by a power of two, and taken from the first
# of them, so that nothing overflows or cancels. Both sums carry their rounding errors along.
_COUNT, _SCALE, _ORIGIN, _MEAN, _MEAN_ERROR, _SQUARES, _SQUARES_ERROR, _FLAWED = range(8)
_HUGE = 2.0**200


@inlined
def _include(state: Any, at: Any, value: float) -> None:
    """Welford's update."""
    scaled = value * state[at, _SCALE]
    if not (abs(scaled) < _HUGE and state[at, _COUNT]):
        if math.isfinite(value):
            scale = math.ldexp(1.0, min(1000, -math.frexp(value)[1]))
            if state[at, _COUNT]:
                ratio = scale / state[at, _SCALE]
                for field in range(_ORIGIN, _FLAWED):
                    state[at, field] *= ratio * (ratio if field >= _SQUARES else 1.0)
            else:
                state[at, _ORIGIN] = value * scale
            state[at, _SCALE], scaled = scale, value * scale
        else:
            state[at, _FLAWED], scaled = 1.0, 0.0
            state[at, _SCALE] = 1.0
    count = state[at, _COUNT] = state[at, _COUNT] + 1
    distance = scaled - state[at, _ORIGIN] - state[at, _MEAN]
    step = distance / count
    for field, term in ((_MEAN, step), (_SQUARES, distance * (distance - step))):
        term += state[at, field + 1]
        total = state[at, field] + term
        state[at, field + 1] = term - (total - state[at, field])
        state[at, field] = total


@compiled
def _include_entries(state: Any, columns: Any, values: Any) -> None:
    for at in range(len(values)):
        if values[at] != 0:
            _include(state, u64(columns[at]), np.float64(values[at]))


@compiled
def _include_rows(state: Any, values: Any) -> None:
    for row in range(values.shape[0]):
        for column in range(values.shape[1]):
            if values[row, column] != 0:
                _include(state, u64(column), np.float64(values[row, column]))


@dataclasses.dataclass(frozen=True)
class Spreads:
    """Of whole columns, zeros included. All but `count` are in units of 2^exponent.

    The mean is `mean` + `mean_rest`, which together hold more digits than a float.
    """

    count: np.ndarray
    """Of the values that are not zero."""
    exponent: np.ndarray
    mean: np.ndarray
    mean_rest: np.ndarray
    squares: np.ndarray
    """The sum of the squared distances from the mean; NaN if a value is not finite."""


class Moments:
    """The running statistics of real columns. Those of parts of the rows can be merged."""

    FIELDS = 8

    def __init__(self, state: np.ndarray) -> None:
        self.state = state

    @classmethod
    def empty(cls, width: int) -> Moments:
        return cls(blocks.allocate((width, cls.FIELDS), np.float64))

    def include(self, block: Block, first: int = 0) -> None:
        """Count further rows of the columns from `first` on. A sparse block may be CSC."""
        values = np.require(blocks.values(loadable(block)), None, ["C", "W"])
        if sp.issparse(block):
            _include_entries(self.state[first:], blocks.entry_columns(block), values)
        else:
            _include_rows(self.state[first:], values)

    def merge(self, other: Moments) -> None:
        """Count the rows that `other` counted, by the formula of Chan, Golub and LeVeque."""
        mine, theirs = self.state.T, other.state.T.copy()
        new = mine[_COUNT] == 0
        mine[:, new], theirs[:, new] = theirs[:, new], 0
        both = theirs[_COUNT] > 0
        a, b = mine[:, both], theirs[:, both]
        scale = np.minimum(a[_SCALE], b[_SCALE])
        with np.errstate(all="ignore"):
            for part in a, b:
                part[_ORIGIN:_FLAWED] *= scale / part[_SCALE]
                part[_SQUARES:_FLAWED] *= scale / part[_SCALE]
            count = a[_COUNT] + b[_COUNT]
            distance = (b[_ORIGIN] - a[_ORIGIN]) + (b[_MEAN] - a[_MEAN])
            a[_MEAN] += distance * (b[_COUNT] / count)
            a[_SQUARES] += b[_SQUARES] + distance**2 * (a[_COUNT] * b[_COUNT] / count)
        a[_COUNT], a[_SCALE], a[_FLAWED] = count, scale, np.maximum(a[_FLAWED], b[_FLAWED])
        mine[:, both] = a

    def spreads(self, height: int) -> Spreads:
        """Of columns that have `height` rows in all."""
        count, scale, origin, offset, _, squares, _, flawed = self.state.T
        full = count / max(1, height)
        with np.errstate(all="ignore"):
            present = origin + offset
            rest = np.where(count == height, offset - (present - origin), 0.0)
            squares = squares + present**2 * full * (height - count)
        exponent = np.where(count > 0, 1 - np.frexp(scale)[1], 0)
        return Spreads(count, exponent, present * full, rest, np.where(flawed, np.nan, squares))
