"""Euclidean distances from the differences themselves, so that nothing cancels."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from gcepc_storage.compiled.jit import compiled, inlined, u64
from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block

from .scaling import exceeds_float, floating, lost_digits

# Squares are summed in runs, and the runs with their rounding errors carried along.
_RUN = 32
# A sum of squares within this factor of 1 has lost nothing to the range of float64.
_MODERATE = 1e280


@inlined
def _squares(values: Any, scale: float) -> float:
    total = error = 0.0
    for first in range(0, len(values), _RUN):
        run = error
        for at in range(u64(first), u64(min(first + _RUN, len(values)))):
            run += (scale * values[at]) ** 2
        before, total = total, total + run
        error = run - (total - before)
    return total


@inlined
def _norm(values: Any) -> float:
    squares = _squares(values, 1.0)
    if 1 / _MODERATE < squares < _MODERATE:
        return math.sqrt(squares)
    largest = 0.0
    for value in values:
        largest = max(largest, abs(value))
    if largest == 0 or largest == math.inf:
        return largest
    scale = 2.0**600 if largest < 1 else 2.0**-600
    return math.sqrt(_squares(values, scale)) / scale


@inlined
def _difference(x: Any, y: Any) -> Any:
    """A long integer comes as a complex number: a float, and the digits that it lacks."""
    return (x.real - y.real) + (x.imag - y.imag)


@compiled
def _add_dense(a: Any, b: Any, rows: Any, cols: Any, room: Any, distances: Any) -> None:
    for pair in range(len(rows)):
        x, y = a[rows[pair]], b[cols[pair]]
        for at in range(len(room)):
            room[at] = _difference(x[at], y[at])
        distances[pair] = math.hypot(distances[pair], _norm(room))


@compiled
def _add_sparse(a: Any, b: Any, rows: Any, cols: Any, room: Any, distances: Any) -> None:
    (a_offsets, a_places, a_values), (b_offsets, b_places, b_values) = a, b
    for pair in range(len(rows)):
        i, i_stop = a_offsets[rows[pair]], a_offsets[rows[pair] + 1]
        j, j_stop = b_offsets[cols[pair]], b_offsets[cols[pair] + 1]
        size = 0
        while i < i_stop or j < j_stop:
            in_a = i < i_stop and (j == j_stop or a_places[i] <= b_places[j])
            in_b = j < j_stop and (i == i_stop or b_places[j] <= a_places[i])
            room[size] = _difference(a_values[i] if in_a else 0.0, b_values[j] if in_b else 0.0)
            i, j, size = i + in_a, j + in_b, size + 1
        distances[pair] = math.hypot(distances[pair], _norm(room[:size]))


def with_all_digits(block: Block) -> Block:
    values = blocks.values(block)
    if not exceeds_float(values):
        return floating(block)
    return blocks.with_values(block, values.astype(float) + 1j * lost_digits(values))


def add_distances(
    a: Block, b: Block, rows: np.ndarray, cols: np.ndarray, distances: np.ndarray
) -> None:
    """Extend the distances between the columns `rows` of a and `cols` of b by these positions."""
    vectors, room = [with_all_digits(x).T for x in (a, b)], np.empty(a.shape[0])
    if sp.issparse(a) or sp.issparse(b):
        left, right = (sp.csr_array(x).sorted_indices() for x in vectors)
        arrays = ((x.indptr, x.indices, x.data) for x in (left, right))
        _add_sparse(*arrays, rows, cols, room, distances)
    else:
        _add_dense(*(np.require(x, None, ["C", "W"]) for x in vectors), rows, cols, room, distances)
