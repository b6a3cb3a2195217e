"""Covariance over the positions that two vectors share, from their sums over all positions.

With gaps as zeros, a product already gives Σxy over the shared positions. Their number, Σx and Σx²
are the whole vector's, less what falls into the other's gaps. So the work follows the gaps.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gcepc_storage.compiled.jit import compiled
from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block, with_values

_SUM, _SQUARES, _GAPS = range(3)


class Whole(NamedTuple):
    """Of vectors that were brought to the norm 1, or are 0, over all the values that each has."""

    present: np.ndarray
    total: np.ndarray
    norm: np.ndarray
    """Before that."""


def add_losses(own: Block, other: Block, losses: np.ndarray) -> None:
    """Add what falls into the gaps of each column of `other`, of each column of `own`.

    `losses` is 3 × the first × the second, for the sum, the sum of squares, and the own gaps.
    """
    gaps = _gaps_by_column(other)
    if not sp.issparse(own):
        _add_dense(gaps.indptr, gaps.indices, np.require(own, None, ["C", "W"]), losses)
        return
    is_gap = ~np.isfinite(own.data)
    values = np.where(is_gap, 0, own.data)
    for total, terms in zip(losses, (values, values**2, is_gap.astype(float)), strict=True):
        total += (gaps @ with_values(own, terms)).toarray()


def _gaps_by_column(block: Block) -> Block:
    """A sparse row for each column, with 1 where that is NaN or infinite."""
    is_gap = ~np.isfinite(blocks.values(block))
    if sp.issparse(block):
        return blocks.transpose(blocks.without_zeros(with_values(block, is_gap.astype(float))))
    columns, places = np.divmod(np.flatnonzero(is_gap.T), len(block))
    offsets = np.searchsorted(columns, np.arange(block.shape[1] + 1))
    return blocks.csr(np.ones(len(places)), places, offsets, len(block))


@compiled
def _add_dense(offsets: Any, places: Any, own: Any, losses: Any) -> None:
    for other in range(len(offsets) - 1):
        sums, squares, gaps = losses[_SUM, other], losses[_SQUARES, other], losses[_GAPS, other]
        for gap in range(offsets[other], offsets[other + 1]):
            values = own[places[gap]]
            for at in range(len(values)):
                is_finite = abs(values[at]) < math.inf
                value = values[at] if is_finite else 0.0
                sums[at] += value
                squares[at] += value * value
                gaps[at] += 0.0 if is_finite else 1.0


class Asked(NamedTuple):
    length: int
    """Of the vectors, with their gaps."""
    least_shared: int
    """With fewer positions, an entry is NaN. It is at least 2."""
    is_correlation: bool


@compiled
def settle(
    sums: Any, losses: Any, down: Whole, across: Whole, asked: Asked, doubt: float, doubtful: Any
) -> None:
    """Turn sums into entries, and mark those whose error may be too large.

    Every sum is off by up to some ε, and `doubt` is ε over the error that an entry may have.
    """
    of_a, of_b = losses
    for i in range(sums.shape[0]):
        for j in range(sums.shape[1]):
            shared = down.present[i] + across.present[j] - asked.length + of_b[_GAPS, i, j]
            each, most = 1 / shared, max(down.present[i], across.present[j])
            x, y = down.total[i] - of_a[_SUM, j, i], across.total[j] - of_b[_SUM, i, j]
            xx = 1 - of_a[_SQUARES, j, i] - x * x * each
            yy = 1 - of_b[_SQUARES, i, j] - y * y * each
            xy = sums[i, j] - x * y * each
            # A sum of values is off by ε·√most, so xx, yy and xy are off by ε times this.
            growth = 1 + 2 * (abs(x) + abs(y)) * math.sqrt(most) * each
            least = 2 * growth * doubt
            sure = xx > least and yy > least and shared > least * most
            if shared < asked.least_shared:
                entry, sure = math.nan, True
            elif down.norm[i] == 0 or across.norm[j] == 0:
                entry, sure = math.nan if asked.is_correlation else 0.0, True
            elif asked.is_correlation:
                entry = min(1.0, max(-1.0, xy / math.sqrt(xx * yy)))
            else:
                entry = xy / (shared - 1) * (down.norm[i] * across.norm[j])
            sums[i, j] = entry
            doubtful[i, j] = not sure or math.isinf(entry) or math.isnan(xy)
