"""The tasks of `verify`: products of stored matrices with a few random vectors."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from gcepc_storage.matrices.matrix import SLAB_BYTES
from gcepc_storage.matrices.windowed import Windowed, aligned_slabs
from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block, with_values

from ..kernels.probes import draw, probe, probe_drawn
from ..kernels.scaling import Norms, floating, ldexp
from .context import check_wanted

TRIALS = 2
_SLAB = SLAB_BYTES // 2
# Between these exponents, a norm and its inverse can be used as plain floats.
_MODERATE = 300


class ColumnScaling:
    """How one operand's columns are scaled, and which are left out for not being finite."""

    def __init__(self, norms: Norms | None, skipped: np.ndarray | None) -> None:
        self.norms, self.skipped = norms, skipped
        self.factors = None
        if norms is not None and skipped is not None and not skipped.any():
            used = norms.fraction > 0
            if (np.abs(norms.exponent[used]) < _MODERATE).all():
                # A zero column's entries in the product must be zero: any other is magnified.
                sizes = np.where(used, ldexp(norms.fraction, norms.exponent), 2.0**-_MODERATE)
                self.factors = 1 / sizes

    def light(self) -> ColumnScaling:
        """The same for a task, without the norms where the factors stand for them."""
        if self.factors is None:
            return self
        twin = ColumnScaling(Norms.from_squares(np.zeros(0)), np.zeros(0, bool))
        twin.factors = self.factors
        return twin

    def apply(
        self, block: Block, first: int, rows: bool = False
    ) -> tuple[Block, np.ndarray | None]:
        """The block, and factors for its columns or `rows` that are still to be applied."""
        if self.norms is None or self.skipped is None:
            return blocks.cast(block, np.int64), None
        part = slice(first, first + block.shape[0 if rows else 1])
        if self.factors is not None:
            return floating(block), self.factors[part, None]
        block = floating(blocks.transpose(block) if rows else block)
        skipped = self.skipped[part][block.indices] if sp.issparse(block) else self.skipped[part]
        block = self.norms[part].divide(
            with_values(block, np.where(skipped, 0, blocks.values(block)))
        )
        return (blocks.transpose(block) if rows else block), None


def _scaled(vectors: np.ndarray, factors: np.ndarray | None) -> np.ndarray:
    return vectors if factors is None else vectors * factors


def _pieces(matrix: Windowed, rows: range, cols: range) -> Iterator[tuple[int, int, Block]]:
    for piece in matrix.pieces(rows, cols, _SLAB):
        check_wanted()
        yield piece


def through_operands(
    rows: range,
    a: Windowed,
    b: Windowed,
    same: bool,
    down: ColumnScaling,
    across: ColumnScaling,
    x: Any,
) -> np.ndarray:
    """Aᵀ(B·x) over some rows."""
    dtype = x.dtype if down.norms is None else np.result_type(x, a.dtype, b.dtype)
    total = np.zeros((a.shape[1], TRIALS), dtype)

    def row_bytes(scan: range) -> np.ndarray:
        return a.row_bytes(scan, a.whole[1]) + b.row_bytes(scan, b.whole[1])

    # A column-major operand is read whole for each slab, so its slabs are as long as can be.
    scattered = a.column_major or b.column_major
    for slab in (
        blocks.steps(rows, 2**22) if scattered else aligned_slabs(rows, row_bytes, 2 * _SLAB)
    ):
        middle = np.zeros((len(slab), TRIALS), dtype)
        pieces = _pieces(b, slab, b.whole[1])
        kept = list(pieces) if same and not scattered else None
        for row, col, block in kept or pieces:
            block, factors = across.apply(block, col)
            part = block @ _scaled(x[col : col + block.shape[1]], factors)
            middle[row - slab.start :][: len(part)] += part
        for row, col, block in kept or _pieces(a, slab, a.whole[1]):
            block, factors = down.apply(block, col)
            part = block.T @ middle[row - slab.start :][: block.shape[0]]
            total[col : col + len(part)] += _scaled(part, factors)
    return total


def through_product(
    c: Windowed,
    rows: range,
    cols: range,
    down: ColumnScaling,
    across: ColumnScaling,
    x: Any,
    narrow: Any,
) -> tuple[range, np.ndarray, np.ndarray]:
    """C·x over a window, and if it was rounded to a `narrow` dtype, its scaled rows' squares."""
    dtype = x.dtype if down.norms is None else np.result_type(x, c.dtype)
    total, squares = np.zeros((len(rows), TRIALS), dtype), np.zeros(len(rows))
    for row, col, block in _pieces(c, rows, cols):
        part = slice(row - rows.start, row - rows.start + block.shape[0])
        with np.errstate(all="ignore"):
            block, right = across.apply(block, col)
            block, left = down.apply(block, row, rows=True)
            total[part] += _scaled(block @ _scaled(x[col : col + block.shape[1]], right), left)
            if down.norms is not None and narrow:
                weights = np.ones((block.shape[1], 1)) if right is None else right**2
                sums = with_values(block, np.abs(blocks.values(block)) ** 2) @ weights
                squares[part] += (sums if left is None else sums * left**2)[:, 0]
    return rows, total, squares


def _stored_pieces(matrix: Windowed, rows: range, cols: range) -> Iterator[tuple[int, int, Block]]:
    for piece in matrix.stored_pieces(rows, cols, _SLAB):
        check_wanted()
        yield piece


def _probe_window(
    matrix: Windowed, window: tuple[range, range], lines: np.ndarray, columns: Any, forward: bool
) -> None:
    for row, col, block in _stored_pieces(matrix, *window):
        top, (height, width) = row - window[0].start, block.shape
        probe(block, lines[top : top + height], columns[col : col + width], forward)


def probe_operands(rows: range, a: Windowed, b: Windowed, seed: int) -> dict[str, Any]:
    """Aᵀ(B·x) over some rows, and the squares of both operands' columns there."""
    across, down = (blocks.allocate((x.shape[1], 2), np.float64) for x in (b, a))
    draw(seed, 0, across)
    for stretch in blocks.steps(rows, 2**22):
        middle = blocks.allocate(len(stretch), np.float64)
        if a is b and not a.column_major:
            for slab in a.slabs(a.occupied_rows(stretch), a.whole[1], _SLAB):
                check_wanted()
                block = a.read(slab, a.whole[1])
                lines = middle[blocks.as_slice(blocks.shift(slab, -stretch.start))]
                probe(block, lines, across, forward=True)
                probe(block, lines, down, forward=False)
        else:
            _probe_window(b, (stretch, b.whole[1]), middle, across, forward=True)
            _probe_window(a, (stretch, a.whole[1]), middle, down, forward=False)
    return {"down": down, "across": None if a is b else across[:, 1].copy()}


def probe_product(c: Windowed, windows: Sequence[tuple[range, range]], seed: int) -> dict[str, Any]:
    """C·x over some windows, and which of its columns have an entry there that is not zero."""
    span = range(min(rows.start for rows, _ in windows), max(rows.stop for rows, _ in windows))
    lines, used = blocks.allocate(len(span), np.float64), np.zeros(-(-c.shape[1] // 8), np.uint8)
    for window in windows:
        for row, col, block in _stored_pieces(c, *window):
            probe_drawn(block, seed, col, lines[row - span.start :][: block.shape[0]], used)
    return {"rows": span, "lines": lines, "used": used}
