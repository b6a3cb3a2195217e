"""Shares: the encoded blocks that a worker multiplies, described first and read when needed."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Literal

import numpy as np
import scipy.sparse as sp

from gcepc_storage import blocks
from gcepc_storage.blocks import Block
from gcepc_storage.windowed import ROW_BYTES, Windowed

from ..coding.code import Code
from ..kernels.accumulators import row_view
from ..kernels.combine import weighted_sum
from ..kernels.metrics import Columns
from ..kernels.query import Query
from ..kernels.scaling import Norms


@dataclasses.dataclass(frozen=True)
class Piece:
    weight: float
    rows: range
    cols: range


@dataclasses.dataclass
class Share:
    """Σ weight·window of `matrix`, each padded to `shape`; prepared first if there are `norms`.

    Those are the table of the `Columns` of `metric`, with a row for each column.
    """

    matrix: Windowed
    pieces: list[Piece]
    shape: tuple[int, int]
    norms: Windowed | None = None
    metric: str = "dot"
    _columns: dict[range, Columns] = dataclasses.field(default_factory=dict)

    @classmethod
    def window(cls, matrix: Windowed) -> Share:
        return cls(matrix, [Piece(1, *matrix.whole)], matrix.shape)

    @property
    def sparse(self) -> bool:
        return self.matrix.sparse

    def columns(self, cols: range) -> Share:
        """Some columns of a share that is one window."""
        (piece,) = self.pieces
        window = Piece(piece.weight, piece.rows, piece.cols[blocks.as_slice(cols)])
        return Share(self.matrix, [window], (self.shape[0], len(cols)), self.norms, self.metric)

    def rows(self, rows: range) -> Share:
        """Some rows of a share that is one window."""
        (piece,) = self.pieces
        window = Piece(piece.weight, piece.rows[blocks.as_slice(rows)], piece.cols)
        return Share(self.matrix, [window], (len(rows), self.shape[1]), self.norms, self.metric)

    def _columns_of(self, cols: range) -> Columns:
        assert self.norms is not None
        if cols not in self._columns:
            self._columns[cols] = read_columns(self.metric, self.norms, cols)
        return self._columns[cols]

    def _shifted_bytes(self) -> int:
        """What each row gains from the columns that are shifted, and so made full."""
        if not (self.sparse and Query(self.metric).centred):
            return 0
        shifted = sum(np.count_nonzero(self._columns_of(p.cols).shift) for p in self.pieces)
        return int(shifted) * blocks.entry_bytes(self.matrix.dtype, sparse=True)

    def most_bytes(self) -> int:
        """A size that the share does not exceed."""
        if not self.sparse:
            return self.shape[0] * self.shape[1] * blocks.entry_bytes(self.matrix.dtype, False)
        stored = sum(self.matrix.window_bytes(piece.rows, piece.cols) for piece in self.pieces)
        return stored + self.shape[0] * self._shifted_bytes()

    def occupied_rows(self, rows: range) -> range:
        """A part of `rows` that holds all their entries."""
        if self._shifted_bytes():
            return rows
        found = [
            blocks.shift(part, -piece.rows.start)
            for piece in self.pieces
            if (part := self.matrix.occupied_rows(piece.rows[blocks.as_slice(rows)]))
        ]
        return range(min(r.start for r in found), max(r.stop for r in found)) if found else range(0)

    def row_bytes(self, rows: range) -> np.ndarray:
        """What reading each of `rows` takes, at most."""
        total = blocks.allocate(len(rows), np.int64)
        total += 1 + self._shifted_bytes()
        for piece in self.pieces:
            if part := piece.rows[blocks.as_slice(rows)]:
                total[: len(part)] += self.matrix.row_bytes(part, piece.cols)
        return total

    def read(self, rows: range) -> Block:
        shape = len(rows), self.shape[1]
        parts = [(piece, piece.rows[blocks.as_slice(rows)]) for piece in self.pieces]
        terms = ((piece.weight, self._read(part, piece.cols)) for piece, part in parts if part)
        if [(p.weight, (len(part), len(p.cols))) for p, part in parts if part] == [(1, shape)]:
            return next(terms)[1]
        dtype = self.matrix.dtype
        if self.norms:
            dtype = np.dtype(np.complex128 if dtype.kind == "c" else np.float64)
        return weighted_sum(terms, shape, dtype, self.sparse)

    def _read(self, rows: range, cols: range) -> Block:
        block = self.matrix.read(rows, cols)
        return block if self.norms is None else self._columns_of(cols).prepare(block)


@dataclasses.dataclass
class Held:
    """A share that is in memory."""

    block: Block

    @property
    def shape(self) -> tuple[int, int]:
        return self.block.shape

    @property
    def sparse(self) -> bool:
        return bool(sp.issparse(self.block))

    def most_bytes(self) -> int:
        return blocks.block_bytes(self.block)

    def occupied_rows(self, rows: range) -> range:
        return rows

    def columns(self, cols: range) -> Held:
        return self if len(cols) == self.shape[1] else Held(self.block[:, blocks.as_slice(cols)])

    def rows(self, rows: range) -> Held:
        return Held(self.read(rows))

    def __sizeof__(self) -> int:
        # Dask's memory accounting falls back on this.
        return blocks.block_bytes(self.block)

    def row_bytes(self, rows: range) -> np.ndarray:
        size = blocks.entry_bytes(self.block.dtype, self.sparse)
        if self.sparse:
            counts = np.diff(self.block.indptr[rows.start : rows.stop + 1]).astype(np.int64)
            return counts * size + ROW_BYTES
        return np.full(len(rows), self.shape[1] * size + ROW_BYTES)

    def read(self, rows: range) -> Block:
        return row_view(self.block, rows)


def read_norms(norms: Windowed, cols: range) -> Norms:
    """The norms of `cols`, from a matrix with one row for each column."""
    return Norms.from_array(norms.read(cols, range(2)))


def read_columns(metric: str, table: Windowed, cols: range) -> Columns:
    return Columns.from_table(metric, table.read(cols, table.whole[1]))


def shares_of(
    code: Code,
    slot: int,
    side: Literal["a", "b"],
    matrix: Windowed,
    band: range,
    panels: Sequence[range],
    norms: Windowed | None,
    metric: str = "dot",
) -> list[Share]:
    """One operand's shares for a slot of the round over `band` and `panels`."""
    row_blocks = blocks.split(band, code.row_blocks)
    cols = range(panels[0].start, panels[-1].stop)
    scales = norms and norms.crop(cols, norms.whole[1])
    shares = []
    for term in code.terms(slot):
        mixed = row_blocks[blocks.as_slice(term.blocks)]
        pieces = [
            Piece(float(weight), rows, panel)
            for rows, weights in zip(mixed, getattr(term, side), strict=True)
            for panel, weight in zip(panels, weights, strict=True)
            if weight and rows and panel
        ]
        shape = max(map(len, mixed)), max(map(len, panels))
        window = matrix.crop(range(mixed[0].start, mixed[-1].stop), cols)
        shares.append(Share(window, pieces, shape, scales, metric))
    return shares
