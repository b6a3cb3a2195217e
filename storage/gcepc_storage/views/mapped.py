"""A matrix whose values are changed block by block, as they are read."""

from __future__ import annotations

import abc
from collections.abc import Iterator

import numpy as np

from ..matrices.matrix import SLAB_BYTES
from ..matrices.windowed import Windowed
from ..memory import blocks
from ..memory.blocks import Block
from .transposed import Transposed
from .view import WindowedView


class Change(abc.ABC):
    """What is done to the values. It travels to the workers with the matrix."""

    step: str
    """As `View.step`."""

    @abc.abstractmethod
    def dtype(self, given: np.dtype) -> np.dtype: ...

    @abc.abstractmethod
    def apply(self, block: Block, row: int, col: int) -> Block:
        """A new block, from a dense, CSR or CSC one whose first entry is at (`row`, `col`)."""

    def crop(self, rows: range, cols: range) -> Change:
        """The same change, possibly lighter to send, for this window only."""
        return self

    def filled(self, lines: range, axis: int) -> np.ndarray:
        """The places among these rows, or with `axis` 1 columns, of those that lose their zeros."""
        return np.empty(0, np.intp)


def mapped(matrix: Windowed, change: Change) -> Windowed:
    """The change goes below a transpose, so that the matrix is still read as it is stored."""
    if isinstance(matrix, Transposed):
        return Transposed(Mapped(matrix.base, _Turned(change))).replace(labels=matrix.labels)
    return Mapped(matrix, change)


class _Turned(Change):
    """A change that was meant for the transpose."""

    def __init__(self, change: Change) -> None:
        self._change, self.step = change, f"T.{change.step}.T"

    def dtype(self, given: np.dtype) -> np.dtype:
        return self._change.dtype(given)

    def apply(self, block: Block, row: int, col: int) -> Block:
        return self._change.apply(block.T, col, row).T

    def crop(self, rows: range, cols: range) -> Change:
        return _Turned(self._change.crop(cols, rows))

    def filled(self, lines: range, axis: int) -> np.ndarray:
        return self._change.filled(lines, 1 - axis)


class Mapped(WindowedView):
    def __init__(self, base: Windowed, change: Change) -> None:
        super().__init__(base)
        self.change, self.dtype = change, change.dtype(base.dtype)

    @property
    def step(self) -> str:
        return self.change.step

    def crop(self, rows: range, cols: range) -> Windowed:
        return self.replace(base=self.base.crop(rows, cols), change=self.change.crop(rows, cols))

    def read(self, rows: range, cols: range) -> Block:
        return self.change.apply(self.base.read(rows, cols), rows.start, cols.start)

    def _fills(self, rows: range, cols: range) -> bool:
        """Whether the window gains entries that the base does not store."""
        return self.sparse and bool(
            len(self.change.filled(rows, 0)) or len(self.change.filled(cols, 1))
        )

    def occupied_rows(self, rows: range) -> range:
        return rows if self._fills(rows, self.whole[1]) else self.base.occupied_rows(rows)

    def row_counts(self, rows: range, cols: range) -> np.ndarray:
        counts = self.base.row_counts(rows, cols)
        if self._fills(rows, cols):
            counts += len(self.change.filled(cols, 1))
            counts[self.change.filled(rows, 0)] = len(cols)
        return counts

    def _weighs_as_base(self, rows: range, cols: range) -> bool:
        sizes = (blocks.entry_bytes(x.dtype, x.sparse) for x in (self, self.base))
        return len(set(sizes)) == 1 and not self._fills(rows, cols)

    def row_bytes(self, rows: range, cols: range) -> np.ndarray:
        same = self._weighs_as_base(rows, cols)
        return self.base.row_bytes(rows, cols) if same else super().row_bytes(rows, cols)

    def window_bytes(self, rows: range, cols: range) -> int:
        same = self._weighs_as_base(rows, cols)
        return self.base.window_bytes(rows, cols) if same else super().window_bytes(rows, cols)

    def pieces(
        self, rows: range, cols: range, limit: int = SLAB_BYTES
    ) -> Iterator[tuple[int, int, Block]]:
        if self._fills(rows, cols):
            return super().pieces(rows, cols, limit)
        return self._changed(self.base.pieces(rows, cols, limit))

    def stored_pieces(
        self, rows: range, cols: range, limit: int = SLAB_BYTES
    ) -> Iterator[tuple[int, int, Block]]:
        if self._fills(rows, cols):
            return super().pieces(rows, cols, limit)
        return self._changed(self.base.stored_pieces(rows, cols, limit))

    def _changed(
        self, pieces: Iterator[tuple[int, int, Block]]
    ) -> Iterator[tuple[int, int, Block]]:
        return ((row, col, self.change.apply(block, row, col)) for row, col, block in pieces)
