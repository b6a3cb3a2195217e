"""The base of the metrics that take each column's mean off.

Subtracting the means from the sums keeps the operands sparse, but cancels where a mean exceeds the
spread. A column like that is more than half full, so it is shifted by its mean beforehand. Then all
are brought to the norm 1, and a sum d gives the entry (d − offset_a·offset_b)·gain_a·gain_b.
"""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block, by_column, by_row, with_values

from ..kernels.geometry import Geometry
from ..kernels.scaling import Noise, Norms, exceeds_float, floating, ldexp, lost_digits
from ..kernels.statistics import Statistics
from .metric import Columns, Metric


@dataclasses.dataclass(frozen=True)
class CentredColumns(Columns):
    shift: np.ndarray
    shift_rest: np.ndarray
    """The digits of the shift that a float has no room for, where the columns are long integers."""
    offset: np.ndarray
    """√n times the mean that is left."""
    gain: np.ndarray

    @property
    def filled(self) -> np.ndarray:
        return np.flatnonzero(self.shift)

    def prepare(self, block: Block) -> Block:
        if self.shift.any():
            values = blocks.values(block)
            with np.errstate(all="ignore"):
                shifted = floating(block) - self._in_every_row(self.shift, block)
                if exceeds_float(values):
                    shifted = shifted + with_values(block, lost_digits(values))
                if self.shift_rest.any():
                    shifted = shifted - self._in_every_row(self.shift_rest, block)
            block = shifted
        return super().prepare(block)

    @staticmethod
    def _in_every_row(row: np.ndarray, like: Block) -> Block:
        if not sp.issparse(like):
            return row
        height, cols = like.shape[0], np.flatnonzero(row)
        offsets = np.arange(height + 1) * len(cols)
        rows = blocks.csr(np.tile(row[cols], height), np.tile(cols, height), offsets, len(row))
        return rows.asformat(like.format)


class Centred(Metric[CentredColumns]):
    symmetric = fills_zeros = True
    least_length = 2
    # A column that is not shifted has up to √2 times the norm that it would have if centred.
    magnification = 2

    @abc.abstractmethod
    def _gain(self, squares: np.ndarray, statistics: Statistics) -> np.ndarray:
        """For shifted columns with these sums of squares, in the units of `statistics`."""

    def columns(self, statistics: Statistics, mixed: bool) -> CentredColumns:
        mean, exponent, height = statistics.mean, statistics.exponent, statistics.height
        with np.errstate(all="ignore"):
            shifted = height * mean**2 > statistics.spread
            shift = np.where(shifted, ldexp(mean, exponent), 0)
            rest = np.where(shifted, np.rint(ldexp(statistics.mean_rest, exponent)), 0)
            # A subnormal shift has fewer digits than the mean.
            left = mean - ldexp(shift, -exponent) + (statistics.mean_rest - ldexp(rest, -exponent))
            squares = statistics.spoiled(statistics.spread + height * left**2)
            offset = np.where(squares == 0, 0, left * np.sqrt(height / squares))
            gain = self._gain(squares, statistics)
        return CentredColumns(Norms.from_squares(squares, exponent), shift, rest, offset, gain)

    def finish(
        self, sums: Block, down: CentredColumns, across: CentredColumns, noise: Noise
    ) -> Block:
        values = blocks.values(sums)
        with np.errstate(all="ignore"):
            values -= _outer(sums, down.offset, across.offset)
            if noise.mixed:
                values[np.abs(values) <= noise.level] = 0
            values *= _outer(sums, down.gain, across.gain)
        return sums

    def least_sums(
        self, down: CentredColumns, across: CentredColumns, merit: float, absolute: bool
    ) -> np.ndarray:
        if merit <= 0:
            return super().least_sums(down, across, merit, absolute)
        # The entries of the other columns are all NaN.
        defined = ~np.isnan(across.gain + across.offset)
        offsets, gain = across.offset[defined], across.gain[defined].max(initial=0)
        with np.errstate(all="ignore"):
            ends = np.outer([offsets.min(initial=0), offsets.max(initial=0)], down.offset)
            taken_off = -np.abs(ends).max(axis=0) if absolute else ends.min(axis=0)
            least = merit / (down.gain * gain) * (1 - 1e-9) + taken_off - 1e-14
        return np.where(np.isnan(least), np.inf, least)

    def unfinish(self, entries: Block, down: CentredColumns, across: CentredColumns) -> Block:
        with np.errstate(all="ignore"):
            gain = np.outer(down.gain, across.gain)
            # A constant column gives a covariance of 0, and a correlation of NaN.
            constant = (gain == 0) & (entries == 0) | np.isnan(gain) & np.isnan(entries)
            sums = np.where(np.isnan(gain), np.inf, entries / gain)
            return np.where(constant, 0, sums + np.outer(down.offset, across.offset))

    @property
    def has_geometry(self) -> bool:
        return True

    def geometry(self, columns: CentredColumns) -> Geometry:
        return Geometry(columns.shift, columns.norms.inverses, columns.offset, columns.gain)

    def times(
        self, columns: CentredColumns, gram: Callable[[np.ndarray], np.ndarray], x: np.ndarray
    ) -> np.ndarray:
        # A constant column has no correlation, and NaN in its place would spoil every product.
        gain = np.where(self.undefined(columns), 0, columns.gain)[:, None]
        with np.errstate(all="ignore"):
            x = gain * x
            # One at a time, so that NumPy sums in pairs, which rounds little at any length.
            means = [(columns.offset * column).sum() for column in x.T]
            product: np.ndarray = gain * (gram(x) - columns.offset[:, None] * means)
        return product


def _outer(block: Block, down: np.ndarray, across: np.ndarray) -> np.ndarray:
    out = blocks.allocate(blocks.values(block).shape, np.float64)
    return np.multiply(by_row(block, down), by_column(block, across), out=out)
