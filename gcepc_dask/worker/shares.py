"""Shares: the encoded blocks that a worker multiplies, described first and read when needed."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np
import scipy.sparse as sp

from gcepc_storage.matrices.windowed import ROW_BYTES, Windowed
from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block, CsrArrays, row_view

from ..coding.code import Code
from ..kernels.combine import weighted_sum


@dataclasses.dataclass(frozen=True)
class Piece:
    weight: float
    rows: range
    cols: range


@dataclasses.dataclass
class Share:
    """Σ weight·window of `matrix`, each padded to `shape`."""

    matrix: Windowed
    pieces: list[Piece]
    shape: tuple[int, int]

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
        matrix = self.matrix.crop(window.rows, window.cols)
        return Share(matrix, [window], (self.shape[0], len(cols)))

    def rows(self, rows: range) -> Share:
        """Some rows of a share that is one window."""
        (piece,) = self.pieces
        window = Piece(piece.weight, piece.rows[blocks.as_slice(rows)], piece.cols)
        return Share(self.matrix, [window], (len(rows), self.shape[1]))

    def transposed(self) -> Share:
        pieces = [Piece(piece.weight, piece.cols, piece.rows) for piece in self.pieces]
        return Share(self.matrix.transposed(), pieces, (self.shape[1], self.shape[0]))

    def most_bytes(self) -> int:
        """A size that the share does not exceed."""
        if not self.sparse:
            return self.shape[0] * self.shape[1] * blocks.entry_bytes(self.matrix.dtype, False)
        return sum(self.matrix.window_bytes(piece.rows, piece.cols) for piece in self.pieces)

    def occupied_rows(self, rows: range) -> range:
        """A part of `rows` that holds all their entries."""
        found = [
            blocks.shift(part, -piece.rows.start)
            for piece in self.pieces
            if (part := self.matrix.occupied_rows(piece.rows[blocks.as_slice(rows)]))
        ]
        return range(min(r.start for r in found), max(r.stop for r in found)) if found else range(0)

    def row_bytes(self, rows: range) -> np.ndarray:
        """What reading each of `rows` takes, at most."""
        total = blocks.allocate(len(rows), np.int64)
        total += 1
        for piece in self.pieces:
            if part := piece.rows[blocks.as_slice(rows)]:
                total[: len(part)] += self.matrix.row_bytes(part, piece.cols)
        return total

    def compact_slabs(self, rows: range, limit: int) -> Iterator[CsrArrays]:
        """Some rows of a sparse share that is one window, of the weight 1."""
        (piece,) = self.pieces
        assert piece.weight == 1
        return self.matrix.compact_slabs(piece.rows[blocks.as_slice(rows)], piece.cols, limit)

    def read(self, rows: range) -> Block:
        shape, dtype = (len(rows), self.shape[1]), self.matrix.dtype
        parts = [(piece, piece.rows[blocks.as_slice(rows)]) for piece in self.pieces]
        terms = ((p.weight, self.matrix.read(part, p.cols)) for p, part in parts if part)
        if [(p.weight, (len(part), len(p.cols))) for p, part in parts if part] == [(1, shape)]:
            return next(terms)[1]
        if len(self.pieces) > 1 or any(piece.weight != 1 for piece in self.pieces):
            # The bound on a code's rounding is for double precision, whatever the matrix has.
            dtype = np.result_type(dtype, np.float64)
        return weighted_sum(terms, shape, dtype, self.sparse)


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


def shares_of(
    code: Code,
    slot: int,
    side: Literal["a", "b"],
    matrix: Windowed,
    band: range,
    panels: Sequence[range],
) -> list[Share]:
    """One operand's shares for a slot of the round over `band` and `panels`."""
    row_blocks = blocks.split(band, code.row_blocks)
    cols = range(panels[0].start, panels[-1].stop)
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
        shares.append(Share(window, pieces, shape))
    return shares
