"""Operands and answers of a metric, seen as those of a plain product, for `verify`."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gcepc_storage import blocks
from gcepc_storage.blocks import Block
from gcepc_storage.matrix import SLAB_BYTES
from gcepc_storage.windowed import Windowed

from ..kernels.metrics import Columns, unfinish
from ..kernels.query import Query


class _View(Windowed):
    """Another matrix with each block changed. If `filled`, its absent entries may change too."""

    def __init__(self, base: Windowed, filled: bool) -> None:
        self.base, self._filled = base, filled
        self.shape, self.sparse, self.column_major = base.shape, base.sparse, base.column_major
        self.dtype = np.result_type(base.dtype, np.float64)

    def change(self, block: Block, row: int, col: int) -> Block:
        raise NotImplementedError

    def fingerprint(self) -> None:
        return None

    def crop(self, rows: range, cols: range) -> Windowed:
        return self.replace(base=self.base.crop(rows, cols))

    def read(self, rows: range, cols: range) -> Block:
        return self.change(self.base.read(rows, cols), rows.start, cols.start)

    def occupied_rows(self, rows: range) -> range:
        return rows if self._filled else self.base.occupied_rows(rows)

    def row_counts(self, rows: range, cols: range) -> np.ndarray:
        return self.base.row_counts(rows, cols) if self.sparse else super().row_counts(rows, cols)

    def pieces(
        self, rows: range, cols: range, limit: int = SLAB_BYTES
    ) -> Iterator[tuple[int, int, Block]]:
        if self._filled:
            return super().pieces(rows, cols, limit)
        found = self.base.pieces(rows, cols, limit)
        return ((row, col, self.change(block, row, col)) for row, col, block in found)


class Prepared(_View):
    def __init__(self, base: Windowed, columns: Columns) -> None:
        super().__init__(base, filled=bool(columns.shift.any()))
        self._columns = columns

    def change(self, block: Block, row: int, col: int) -> Block:
        return self._columns[col : col + block.shape[1]].prepare(block)

    def row_counts(self, rows: range, cols: range) -> np.ndarray:
        shifted = np.count_nonzero(self._columns.shift[blocks.as_slice(cols)])
        return super().row_counts(rows, cols) + shifted


class Unfinished(_View):
    def __init__(self, base: Windowed, rows: Columns, cols: Columns) -> None:
        super().__init__(base, filled=Query(rows.metric).centred)
        self.sparse = base.sparse and not self._filled
        self._rows, self._cols = rows, cols

    def change(self, block: Block, row: int, col: int) -> Block:
        height, width = block.shape
        return unfinish(block, self._rows[row : row + height], self._cols[col : col + width])
