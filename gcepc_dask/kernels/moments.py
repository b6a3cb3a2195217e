"""Each column's count, mean and spread, in one pass, at any magnitude and with any mean."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from gcepc_storage.compiled.intrinsics import add_in_any_order, prefetch
from gcepc_storage.compiled.jit import compiled, inlined, u64
from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block

from .scaling import Norms, exceeds_float, loadable, lost_digits
from .statistics import Statistics

# A column's state. Its finite non-zero values are counted, multiplied by a power of two, and taken
# from the first of them, so that nothing overflows or cancels. Both sums carry their rounding
# errors along. The others, NaN and infinity, are only counted, as flaws.
_COUNT, _SCALE, _ORIGIN, _MEAN, _MEAN_ERROR, _SQUARES, _SQUARES_ERROR, _FLAWS = range(8)
_HUGE = 2.0**200
# Values that lie side by side are summed so many at a time, in lanes, which rounds each few times.
_RUN = 256
# Scattered entries by which a column's state is fetched ahead.
_AHEAD = 16


@inlined
def _include(state: Any, at: Any, value: float, rest: float) -> None:
    """Welford's update, for the number `value` + `rest`."""
    scaled = value * state[at, _SCALE]
    if not (abs(scaled) < _HUGE and state[at, _COUNT]):
        if not math.isfinite(value):
            state[at, _FLAWS] += 1
            return
        scale = math.ldexp(1.0, min(1000, -math.frexp(value)[1]))
        if state[at, _COUNT]:
            ratio = scale / state[at, _SCALE]
            for field in range(_ORIGIN, _FLAWS):
                state[at, field] *= ratio * (ratio if field >= _SQUARES else 1.0)
        else:
            state[at, _ORIGIN] = value * scale
        state[at, _SCALE], scaled = scale, value * scale
    count = state[at, _COUNT] = state[at, _COUNT] + 1
    distance = (scaled - state[at, _ORIGIN] + rest * state[at, _SCALE]) - state[at, _MEAN]
    step = distance / count
    _add(state, at, step, distance * (distance - step))


@inlined
def _add(state: Any, at: Any, to_mean: float, to_squares: float) -> None:
    for field, term in ((_MEAN, to_mean), (_SQUARES, to_squares)):
        term += state[at, field + 1]
        total = state[at, field] + term
        state[at, field + 1] = term - (total - state[at, field])
        state[at, field] = total


@compiled
def _include_entries(state: Any, columns: Any, values: Any) -> None:
    for at in range(len(values)):
        if at + _AHEAD < len(values):
            prefetch(state, u64(columns[at + _AHEAD]) * u64(state.shape[1]))
        if values[at] != 0:
            _include(state, u64(columns[at]), np.float64(values[at]), 0.0)


@compiled
def _include_long_integers(state: Any, columns: Any, values: Any, rests: Any) -> None:
    for at in range(len(values)):
        if values[at] != 0:
            _include(state, u64(columns[at]), values[at], rests[at])


@compiled
def _include_rows(state: Any, values: Any) -> None:
    for row in range(values.shape[0]):
        for column in range(values.shape[1]):
            if values[row, column] != 0:
                _include(state, u64(column), np.float64(values[row, column]), 0.0)


@inlined
def _include_run(state: Any, at: Any, values: Any) -> bool:
    """In two passes; or returns False, if a value needs another scale or is not finite."""
    scale, origin, total, count, unusual = state[at, _SCALE], state[at, _ORIGIN], 0.0, 0, 0
    for i in range(len(values)):
        scaled = values[i] * scale
        total = add_in_any_order(total, scaled - origin if values[i] != 0 else 0.0)
        count += values[i] != 0
        unusual += not abs(scaled) < _HUGE
    if unusual or not count:
        return not unusual
    mean, squares = total / count, 0.0
    for i in range(len(values)):
        distance = values[i] * scale - origin - mean if values[i] != 0 else 0.0
        squares = add_in_any_order(squares, distance * distance)
    before, distance = state[at, _COUNT], mean - state[at, _MEAN]
    state[at, _COUNT] = before + count
    step = distance * (count / (before + count))
    _add(state, at, step, squares + distance * step * before)
    return True


@compiled
def _include_columns(state: Any, columns: Any) -> None:
    for at in range(len(columns)):
        done = 0
        while done < columns.shape[1]:
            # The first value that counts sets the scale and the origin.
            run = columns[at, done : done + (_RUN if state[at, _COUNT] else 1)]
            if not (state[at, _COUNT] and _include_run(state, at, run)):
                for value in run:
                    if value != 0:
                        _include(state, at, np.float64(value), 0.0)
            done += len(run)


class Moments:
    """The running statistics of columns. Those of parts of the rows can be merged.

    Of complex columns, only the norms and the flaws come out right.
    """

    FIELDS = 8

    def __init__(self, state: np.ndarray) -> None:
        self.state = state

    @classmethod
    def empty(cls, width: int) -> Moments:
        return cls(blocks.allocate((width, cls.FIELDS), np.float64))

    @property
    def is_empty(self) -> bool:
        return not (self.state[:, _COUNT].any() or self.state[:, _FLAWS].any())

    def __getitem__(self, columns: slice) -> Moments:
        """A view, through which those columns can be changed."""
        return Moments(self.state[columns])

    def include(self, block: Block, first: int = 0) -> None:
        """Count further rows of the columns from `first` on. A sparse block may be CSC."""
        state, values = self.state[first:], blocks.values(block)
        if values.dtype.kind == "c":
            for part in values.real, values.imag:
                self.include(blocks.with_values(block, part), first)
        elif exceeds_float(values):
            columns = blocks.by_column(block, np.arange(block.shape[1]))
            arrays = np.broadcast_arrays(columns, values.astype(float), lost_digits(values))
            _include_long_integers(state, *(array.flatten() for array in arrays))
        elif not sp.issparse(block) and block.strides[0] < block.strides[1]:
            _include_columns(state, np.require(loadable(block.T), None, ["C", "W"]))
        else:
            values = np.require(blocks.values(loadable(block)), None, ["C", "W"])
            if sp.issparse(block):
                _include_entries(state, blocks.entry_columns(block), values)
            else:
                _include_rows(state, values)

    def merge(self, other: Moments) -> None:
        """Count the rows that `other` counted, by the formula of Chan, Golub and LeVeque."""
        mine, theirs = self.state.T, other.state.T
        flaws = mine[_FLAWS] + theirs[_FLAWS]
        both = np.flatnonzero((mine[_COUNT] > 0) & (theirs[_COUNT] > 0))
        np.copyto(self.state, other.state, where=self.state[:, _COUNT, None] == 0)
        a, b = mine[:, both], theirs[:, both]
        scale = np.minimum(a[_SCALE], b[_SCALE])
        with np.errstate(all="ignore"):
            for part in a, b:
                part[_ORIGIN:_FLAWS] *= scale / part[_SCALE]
                part[_SQUARES:_FLAWS] *= scale / part[_SCALE]
            count = a[_COUNT] + b[_COUNT]
            distance = (b[_ORIGIN] - a[_ORIGIN]) + (b[_MEAN] - a[_MEAN])
            a[_MEAN] += distance * (b[_COUNT] / count)
            a[_SQUARES] += b[_SQUARES] + distance**2 * (a[_COUNT] * b[_COUNT] / count)
        a[_COUNT], a[_SCALE] = count, scale
        mine[:, both], mine[_FLAWS] = a, flaws

    def statistics(self, height: int) -> Statistics:
        """Of columns that have `height` rows in all."""
        count, scale, origin, offset, _, squares, _, flaws = self.state.T
        exponent = np.where(count > 0, 1 - np.frexp(scale)[1], 0).astype(np.int32)
        with np.errstate(all="ignore"):
            full, mean = count / max(1, height), origin + offset
            finite = height - flaws
            finite_full = count / np.maximum(1, finite)
            return Statistics(
                height=height,
                count=count + flaws,
                flaws=flaws,
                exponent=exponent,
                mean=mean * full,
                mean_rest=np.where(count == finite, offset - (mean - origin), 0.0),
                spread=squares + mean**2 * full * (height - count),
                squares=squares + count * mean**2,
                finite_mean=mean * finite_full,
                finite_spread=squares + mean**2 * finite_full * (finite - count),
            )


def statistics_of(block: Block) -> Statistics:
    """Of the columns of a block that is all there is."""
    moments = Moments.empty(block.shape[1])
    moments.include(block)
    return moments.statistics(block.shape[0])


def norms_of(block: Block) -> Norms:
    return statistics_of(block).norms
