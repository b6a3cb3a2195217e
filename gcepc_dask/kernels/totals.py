"""Each column's count, sum and norms, in one light pass."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from gcepc_storage.compiled.intrinsics import add_in_any_order
from gcepc_storage.compiled.jit import compiled, inlined, u64
from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block
from gcepc_storage.transforms.lazy import LineTotals

from .scaling import loadable

_COUNT, _SUM, _MAGNITUDE, _SQUARES, _LARGEST = range(5)


@inlined
def _add(state: Any, column: Any, value: float) -> None:
    state[column, _COUNT] += value != 0
    state[column, _SUM] += value
    state[column, _MAGNITUDE] += abs(value)
    state[column, _SQUARES] += value * value
    if abs(value) > state[column, _LARGEST]:
        state[column, _LARGEST] = abs(value)


@compiled
def _add_scattered(state: Any, columns: Any, values: Any) -> None:
    for at in range(len(values)):
        _add(state, u64(columns[at]), np.float64(values[at]))


@compiled
def _add_rows(state: Any, values: Any) -> None:
    for row in range(values.shape[0]):
        for column in range(values.shape[1]):
            _add(state, u64(column), np.float64(values[row, column]))


@compiled
def _add_columns(state: Any, offsets: Any, values: Any) -> None:
    """For values that lie column by column, whose totals can stay in registers."""
    for column in range(len(offsets) - 1):
        count, total, magnitude, squares, largest = 0, 0.0, 0.0, 0.0, 0
        for at in range(u64(offsets[column]), u64(offsets[column + 1])):
            value = np.float64(values[at])
            count, total = count + (value != 0), add_in_any_order(total, value)
            magnitude = add_in_any_order(magnitude, abs(value))
            squares = add_in_any_order(squares, value * value)
            # Magnitudes are ordered as their bits are, and those can be compared several at a time.
            bits: Any = np.float64(abs(value)).view(np.int64)
            largest = max(largest, bits)
        state[column, _COUNT] += count
        state[column, _SUM] += total
        state[column, _MAGNITUDE] += magnitude
        state[column, _SQUARES] += squares
        state[column, _LARGEST] = max(state[column, _LARGEST], np.int64(largest).view(np.float64))


class Totals:
    """The running totals of real columns. It is used as `Moments` is."""

    FIELDS = 5

    def __init__(self, state: np.ndarray) -> None:
        self.state = state

    @classmethod
    def empty(cls, width: int) -> Totals:
        return cls(blocks.allocate((width, cls.FIELDS), np.float64))

    def __getitem__(self, columns: slice) -> Totals:
        return Totals(self.state[columns])

    def include(self, block: Block, first: int = 0) -> None:
        state, values = self.state[first:], blocks.values(loadable(block))
        if sp.issparse(block):
            values = np.require(values, None, ["C", "W"])
            if block.format == "csc":
                _add_columns(state, block.indptr, values)
            else:
                _add_scattered(state, block.indices, values)
        elif values.strides[0] < values.strides[1]:
            offsets = np.arange(block.shape[1] + 1) * block.shape[0]
            _add_columns(state, offsets, np.require(values.T, None, ["C", "W"]).reshape(-1))
        else:
            _add_rows(state, np.require(values, None, ["C", "W"]))

    def merge(self, other: Totals) -> None:
        with np.errstate(all="ignore"):
            self.state[:, :_LARGEST] += other.state[:, :_LARGEST]
        np.fmax(self.state[:, _LARGEST], other.state[:, _LARGEST], out=self.state[:, _LARGEST])

    def result(self) -> LineTotals:
        count, total, magnitude, squares, largest = self.state.T
        largest = np.where(np.isnan(magnitude), np.nan, largest)
        return LineTotals(count.astype(np.int64), total, magnitude, squares, largest)
