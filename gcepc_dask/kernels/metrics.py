"""A metric, as a change to each column before the product and to each entry after it.

| metric | a column becomes | an entry d becomes |
|---|---|---|
| cosine | of norm 1 | itself |
| jaccard | ones where it is not zero | d / (count_a + count_b − d) |
| covariance, correlation | less its `shift`, of norm 1 | (d − offset_a·offset_b)·gain_a·gain_b |

Subtracting the means afterwards keeps the operands sparse, but cancels where a mean exceeds the
spread. A column like that is more than half full, so it is shifted by its mean beforehand.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import scipy.sparse as sp

from gcepc_storage import blocks
from gcepc_storage.blocks import Block

from .moments import Spreads
from .query import Query
from .scaling import Norms, by_column, by_row, floating, ldexp, restore, with_values

TABLE_WIDTH = 5


@dataclasses.dataclass(frozen=True)
class Columns:
    """What some columns are scaled by, and what their metric needs besides."""

    metric: str
    norms: Norms
    shift: np.ndarray
    offset: np.ndarray
    """√n times the mean that is left; for jaccard, the count."""
    gain: np.ndarray

    @classmethod
    def from_table(cls, metric: str, table: np.ndarray) -> Columns:
        """The table has a row for each column. That of "dot" holds only the norms."""
        more = table[:, 2:].T if metric != "dot" else np.empty((3, 0))
        return cls(metric, Norms.from_array(table), *map(np.ascontiguousarray, more))

    def __getitem__(self, part: slice | np.ndarray) -> Columns:
        more = (x[part] if len(x) else x for x in (self.shift, self.offset, self.gain))
        return Columns(self.metric, self.norms[part], *more)

    def prepare(self, block: Block) -> Block:
        """Some rows of the columns, as they are multiplied."""
        if self.metric == "jaccard":
            block = with_values(block, blocks.converted(blocks.values(block) != 0, np.float64))
        if self.shift.any():
            with np.errstate(all="ignore"):
                block = floating(block) - self._shifts(block)
        return self.norms.divide(block)

    def _shifts(self, block: Block) -> Block:
        if not sp.issparse(block):
            return self.shift
        height, cols = block.shape[0], np.flatnonzero(self.shift)
        offsets = np.arange(height + 1) * len(cols)
        values = np.tile(self.shift[cols], height)
        return blocks.csr(values, np.tile(cols, height), offsets, block.shape[1])


def table_of(metric: str, spreads: Spreads, height: int, mixed: bool) -> np.ndarray:
    """The table of `Columns` for a metric other than "dot"."""
    mean, exponent, zeros = spreads.mean, spreads.exponent, np.zeros(len(spreads.mean))
    shift = offset = gain = zeros
    with np.errstate(all="ignore"):
        if metric == "jaccard":
            # Unscaled, the sums of ones are exact.
            norms, offset = Norms.from_squares(spreads.count if mixed else zeros + 1), spreads.count
        elif metric == "cosine":
            norms = Norms.from_squares(spreads.squares + height * mean**2, exponent)
        else:
            shifted = height * mean**2 > spreads.squares
            shift = np.where(shifted, ldexp(mean, exponent), 0)
            # A subnormal shift has fewer digits than the mean.
            left = mean - ldexp(shift, -exponent) + spreads.mean_rest
            squares = spreads.squares + height * left**2
            norms = Norms.from_squares(squares, exponent)
            offset = np.where(squares == 0, 0, left * np.sqrt(height / squares))
            if metric == "correlation":
                gain = np.sqrt(squares / spreads.squares)
            else:
                gain = ldexp(np.sqrt(squares / (height - 1)), exponent)
    return np.column_stack([norms.to_array(), shift, offset, gain])


def finish(
    block: Block, rows: Columns, cols: Columns, noise: float, mixed: bool, dtype: Any
) -> Block:
    """The metric from a block of the prepared operands' product, which may be overwritten.

    If blocks were `mixed`, what lies within `noise` of zero is their interference. `dtype` is that
    of the plain product.
    """
    metric = rows.metric
    if metric == "dot" or (metric == "jaccard" and mixed):
        block = restore(block, rows.norms, cols.norms, noise, dtype, mixed)
    values = blocks.values(block)
    with np.errstate(all="ignore"):
        if metric == "jaccard":
            union = by_row(block, rows.offset) + by_column(block, cols.offset) - values
            values /= np.maximum(union, 1)
        elif metric in ("covariance", "correlation"):
            values -= _outer(block, rows.offset, cols.offset)
        if mixed and metric not in ("dot", "jaccard"):
            values[np.abs(values) <= noise] = 0
        if metric in ("covariance", "correlation"):
            values *= _outer(block, rows.gain, cols.gain)
        if metric in ("cosine", "correlation"):
            np.clip(values, -1, 1, out=values)
    if metric == "cosine" and np.isnan(values).any():
        # A zero vector gives 0 even beside one that is not finite.
        down, across = by_row(block, rows.norms.fraction), by_column(block, cols.norms.fraction)
        values[(down == 0) | (across == 0)] = 0
    return block


def _outer(block: Block, down: np.ndarray, across: np.ndarray) -> np.ndarray:
    out = blocks.allocate(blocks.values(block).shape, np.float64)
    return np.multiply(by_row(block, down), by_column(block, across), out=out)


def unfinish(block: Block, rows: Columns, cols: Columns) -> Block:
    """The sums that a block of a metric came from. An entry that none can give is infinite."""
    if Query(rows.metric).centred and sp.issparse(block):
        block = block.toarray()
    values = blocks.values(block).astype(np.float64)
    with np.errstate(all="ignore"):
        if rows.metric == "jaccard":
            values *= (by_row(block, rows.offset) + by_column(block, cols.offset)) / (1 + values)
        elif rows.metric != "cosine":
            gain = np.outer(rows.gain, cols.gain)
            # A constant column gives a covariance of 0, and a correlation of NaN.
            constant = (gain == 0) & (values == 0) | np.isnan(gain) & np.isnan(values)
            values = np.where(np.isnan(gain), np.inf, values / gain)
            values = np.where(constant, 0, values + np.outer(rows.offset, cols.offset))
    return with_values(block, values)
