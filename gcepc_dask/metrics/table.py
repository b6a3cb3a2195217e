"""A metric's view of an operand, from the statistics of its columns."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np

from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block
from gcepc_storage.views.mapped import Change, mapped

from ..kernels.statistics import Statistics
from .metric import Metric


@dataclasses.dataclass(frozen=True)
class ColumnTable:
    """Gives a metric's `Columns` for any range of an operand's columns."""

    metric: Metric[Any]
    statistics: Windowed
    """As `Statistics.to_table` gives them."""
    height: int
    """Of the operand."""
    mixed: bool = False

    def crop(self, cols: range) -> ColumnTable:
        """Lighter to send, for a reader of these columns only."""
        cropped = self.statistics.crop(cols, self.statistics.whole[1])
        return dataclasses.replace(self, statistics=cropped)

    def read(self, cols: range) -> Any:
        table = self.statistics.read(cols, self.statistics.whole[1])
        return self.metric.columns(Statistics.from_table(table, self.height), self.mixed)

    def prepared(self, matrix: Windowed) -> Windowed:
        """The operand, or any rows of it, as the metric has it multiplied."""
        return mapped(matrix, _Preparation(self, matrix.whole[1]))


@dataclasses.dataclass(frozen=True)
class _Preparation(Change):
    """It holds the table of all of `cols` once it is used, so tasks get it cropped."""

    table: ColumnTable
    cols: range
    step = "prepared"

    @functools.cached_property
    def _columns(self) -> Any:
        return self.table.read(self.cols)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Preparation, (self.table, self.cols)

    def _columns_in(self, cols: range) -> Any:
        if cols == self.cols:
            return self._columns
        return self._columns[blocks.as_slice(blocks.shift(cols, -self.cols.start))]

    def dtype(self, given: np.dtype) -> np.dtype:
        return np.result_type(given, np.float64)

    def apply(self, block: Block, row: int, col: int) -> Block:
        return self._columns_in(range(col, col + block.shape[1])).prepare(block)

    def crop(self, rows: range, cols: range) -> Change:
        return self if cols == self.cols else _Preparation(self.table.crop(cols), cols)

    def filled(self, lines: range, axis: int) -> np.ndarray:
        if axis == 0 or not self.table.metric.fills_zeros:
            return super().filled(lines, axis)
        places: np.ndarray = self._columns_in(blocks.overlap(lines, self.cols)).filled
        return places + max(0, self.cols.start - lines.start)
