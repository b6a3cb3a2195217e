"""Covariance over the positions that two vectors share, from the values themselves.

Each pair gets its own scale and origin, so nothing cancels, and a constant has the spread 0.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from gcepc_storage.compiled.intrinsics import add_in_any_order
from gcepc_storage.compiled.jit import compiled, inlined
from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block

from .distances import with_all_digits
from .gaps import Asked
from .scaling import ldexp

# Positions that are summed in two passes, before they join the rest.
_RUN = 1024
_DENSE_VALUES = 2**18
# What is kept of a pair. Values are taken times a scale, less the origin times that scale.
_SHARED, _MEAN_X, _MEAN_Y, _XX, _YY, _XY = range(6)


@inlined
def _are_finite(x: Any, y: Any) -> Any:
    return (abs(x.real) < math.inf) & (abs(y.real) < math.inf)


@inlined
def _moved(value: Any, origin: float, scale: float) -> Any:
    """A long integer comes as a complex number: a float, and the digits that it lacks."""
    return (value.real * scale - origin * scale) + value.imag * scale


@compiled
def _find_origins(a: Any, b: Any, rows: Any, cols: Any, origins: Any) -> None:
    """Of each pair's shared values, the one of the largest magnitude on either side."""
    for pair in range(len(rows)):
        x, y, (of_x, of_y) = a[rows[pair]], b[cols[pair]], (origins[pair, 0], origins[pair, 1])
        for at in range(len(x)):
            larger = (abs(x[at].real) > abs(of_x)) | (abs(y[at].real) > abs(of_y))
            if larger and _are_finite(x[at], y[at]):
                of_x = x[at].real if abs(x[at].real) > abs(of_x) else of_x
                of_y = y[at].real if abs(y[at].real) > abs(of_y) else of_y
        origins[pair, 0], origins[pair, 1] = of_x, of_y


@inlined
def _merge(state: Any, count: float, mean_x: float, mean_y: float) -> None:
    """Count more positions, whose own spreads are added apart, as Chan, Golub and LeVeque do."""
    weight = count / (state[_SHARED] + count)
    to_x, to_y = mean_x - state[_MEAN_X], mean_y - state[_MEAN_Y]
    state[_XX] += to_x * to_x * (state[_SHARED] * weight)
    state[_YY] += to_y * to_y * (state[_SHARED] * weight)
    state[_XY] += to_x * to_y * (state[_SHARED] * weight)
    state[_MEAN_X] += to_x * weight
    state[_MEAN_Y] += to_y * weight
    state[_SHARED] += count


@inlined
def _include_run(state: Any, x: Any, y: Any, origin: Any, scale: Any) -> None:
    origin_x, origin_y, scale_x, scale_y = origin[0], origin[1], scale[0], scale[1]
    count, sum_x, sum_y = 0, 0.0, 0.0
    for at in range(len(x)):
        shared = _are_finite(x[at], y[at])
        count += shared
        sum_x = add_in_any_order(sum_x, _moved(x[at], origin_x, scale_x) if shared else 0.0)
        sum_y = add_in_any_order(sum_y, _moved(y[at], origin_y, scale_y) if shared else 0.0)
    if not count:
        return
    mean_x, mean_y, xx, yy, xy = sum_x / count, sum_y / count, 0.0, 0.0, 0.0
    for at in range(len(x)):
        shared = _are_finite(x[at], y[at])
        u = _moved(x[at], origin_x, scale_x) - mean_x if shared else 0.0
        v = _moved(y[at], origin_y, scale_y) - mean_y if shared else 0.0
        xx, yy = add_in_any_order(xx, u * u), add_in_any_order(yy, v * v)
        xy = add_in_any_order(xy, u * v)
    state[_XX] += xx
    state[_YY] += yy
    state[_XY] += xy
    _merge(state, float(count), mean_x, mean_y)


@compiled
def _include(a: Any, b: Any, rows: Any, cols: Any, origins: Any, scales: Any, states: Any) -> None:
    for pair in range(len(rows)):
        x, y = a[rows[pair]], b[cols[pair]]
        for first in range(0, len(x), _RUN):
            run = slice(first, first + _RUN)
            _include_run(states[pair], x[run], y[run], origins[pair], scales[pair])


@compiled
def _include_zeros(count: float, moved: Any, states: Any) -> None:
    for pair in range(len(states)):
        _merge(states[pair], count, moved[pair, 0], moved[pair, 1])


def _as_dense_rows(slabs: Iterable[tuple[Block, Block]]) -> Iterator[list[np.ndarray]]:
    """Both sides' vectors, a few positions at a time, without those at which nothing is stored."""
    for a, b in slabs:
        if sp.issparse(a) and sp.issparse(b):
            used = np.flatnonzero(np.diff(a.indptr) + np.diff(b.indptr))
            a, b = a[used], b[used]
        step = max(1, _DENSE_VALUES // (a.shape[1] + b.shape[1]))
        for positions in blocks.steps(range(a.shape[0]), step):
            parts = (with_all_digits(blocks.row_view(x, positions)) for x in (a, b))
            dense = (x.toarray() if sp.issparse(x) else x for x in parts)
            yield [np.require(x.T, None, ["C", "W"]) for x in dense]


def shared_entries(
    slabs: Callable[[], Iterable[tuple[Block, Block]]],
    rows: np.ndarray,
    cols: np.ndarray,
    asked: Asked,
) -> np.ndarray:
    """For pairs of the columns `rows` and `cols` of the slabs, which are read twice."""
    origins, states, unseen = np.zeros((len(rows), 2)), np.zeros((len(rows), 6)), asked.length
    for a, b in _as_dense_rows(slabs()):
        _find_origins(a, b, rows, cols, origins)
    exponents = np.clip(np.frexp(origins)[1], -1000, 1000)
    scales = np.ldexp(1.0, -exponents)
    for a, b in _as_dense_rows(slabs()):
        _include(a, b, rows, cols, origins, scales, states)
        unseen -= a.shape[1]
    if unseen:
        _include_zeros(float(unseen), -origins * scales, states)
    shared, _, _, xx, yy, xy = states.T
    with np.errstate(all="ignore"):
        if asked.is_correlation:
            entries = np.clip(xy / np.sqrt(xx * yy), -1, 1)
        else:
            entries = ldexp(xy / (shared - 1), exponents.sum(axis=1))
    return np.where(shared < asked.least_shared, np.nan, entries)
