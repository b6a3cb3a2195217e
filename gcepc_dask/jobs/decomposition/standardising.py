"""Centring and scaling columns without making a sparse matrix dense.

The matrix to decompose is unit·(M − 1·meanᵀ)·diag(gain). The workers multiply by M, and the rest
is done to the vectors. M is the operand itself, unless that would lose digits: a column whose mean
dwarfs its spread is shifted in M, and one of extreme size is divided by a power of two.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from gcepc_storage.matrices.matrix import Matrix
from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block
from gcepc_storage.views.mapped import Change, mapped

from ...kernels.scaling import Norms, ldexp
from ...kernels.statistics import Statistics
from ...metrics.centred import CentredColumns

# A column whose mean is so many standard deviations is at least 16/17 full.
_SHIFTED_FROM = 4
# Residuals are fourth powers of the values, and must neither overflow nor vanish.
_MODERATE_EXPONENT = 100
# A column that varies by this part of its mean is a constant that was rounded, as a sum of shares.
_ROUNDING = 4 * float(np.finfo(np.float64).eps)


@dataclasses.dataclass(frozen=True)
class Standardisation:
    """Each array has a number for each column."""

    columns: CentredColumns
    """What turns the operand into M."""
    mean: np.ndarray
    gain: np.ndarray
    unit: float
    original_mean: np.ndarray
    """What centring takes off the operand."""
    variance: float
    """The sum over all columns of their squared distances from their means, in `unit`²."""

    @classmethod
    def of(cls, found: Statistics, matrix: Matrix, centre: bool, scale: bool) -> Standardisation:
        height, exponent, zeros = found.height, found.exponent, np.zeros(len(found.mean))
        # Those that are not zero once they are centred.
        live = (found.spread if centre else found.squares) > 0
        is_extreme = np.abs(exponent[found.count > 0]).max(initial=0) > _MODERATE_EXPONENT
        power = exponent if is_extreme else np.zeros_like(exponent)
        mean, rest = (x if centre else zeros for x in (found.mean, found.mean_rest))
        # Shifting costs a dense matrix nothing.
        shifted = height * mean**2 > _SHIFTED_FROM**2 * found.spread * matrix.sparse
        shift = np.where(shifted, ldexp(mean, exponent), 0)
        shift_rest = np.where(shifted, np.rint(ldexp(rest, exponent)), 0)
        left = (mean - ldexp(shift, -exponent)) + (rest - ldexp(shift_rest, -exponent))
        spread = ldexp(found.spread, 2 * (exponent - power))
        top = 0 if scale or not live.any() else int(power[live].max())
        if scale:
            gain = np.sqrt((height - 1) / np.where(live, spread, 1))
            if matrix.dtype.kind == "f":
                gain[live & (found.spread <= height * (_ROUNDING * mean) ** 2)] = 0
        else:
            gain = ldexp(zeros + 1, np.minimum(power - top, 0))
        return cls(
            CentredColumns(Norms.from_squares(zeros + 1, power), shift, shift_rest, zeros, zeros),
            mean=ldexp(left, exponent - power),
            gain=gain,
            unit=float(ldexp(np.ones(1), np.array(top))[0]),
            original_mean=ldexp(mean + rest, exponent),
            variance=float((spread * gain**2).sum()),
        )

    def cancelled(self, height: int) -> float:
        """The norm of what centring takes off M's Gram matrix. Rounding is relative to it too."""
        return height * float(((self.mean * self.gain) ** 2).sum())


def prepared(matrix: Windowed, columns: CentredColumns) -> Windowed:
    """M. It is `matrix` itself where there is nothing to do."""
    if not columns.shift.any() and (columns.norms.to_floats() == 1).all():
        return matrix
    return mapped(matrix, _Prepared(columns, 0))


@dataclasses.dataclass(frozen=True)
class _Prepared(Change):
    columns: CentredColumns
    first: int
    """The number of the first of them."""
    step = "standardised"

    def _within(self, cols: range) -> CentredColumns:
        return self.columns[blocks.as_slice(blocks.shift(cols, -self.first))]

    def dtype(self, given: np.dtype) -> np.dtype:
        return np.dtype(np.float64)

    def apply(self, block: Block, row: int, col: int) -> Block:
        return self._within(range(col, col + block.shape[1])).prepare(block)

    def crop(self, rows: range, cols: range) -> Change:
        return _Prepared(self._within(cols), cols.start)

    def filled(self, lines: range, axis: int) -> np.ndarray:
        if axis == 0:
            return super().filled(lines, axis)
        places = self.columns.filled + self.first
        found: np.ndarray = places[(lines.start <= places) & (places < lines.stop)] - lines.start
        return found
