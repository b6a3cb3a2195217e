"""Covariance and correlation over the positions at which both vectors are finite, as in pandas.

Each vector is centred and scaled by the values that it has, and its gaps become zeros. The sums of
those are corrected for the gaps; see `kernels/gaps.py`. That cancels where the shared positions
hold little of a vector's spread, so those pairs are computed again from their values.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
from typing import ClassVar

import numpy as np
import scipy.sparse as sp

from gcepc_storage.matrices.matrix import Matrix
from gcepc_storage.matrices.profile import Profile
from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block, with_values

from ..kernels.gaps import Asked, Whole, add_losses, settle
from ..kernels.scaling import Noise, Norms
from ..kernels.shared_moments import shared_entries
from ..kernels.statistics import Statistics
from .centred import CentredColumns
from .correlation import Correlation
from .covariance import Covariance
from .metric import Metric
from .spearman import Spearman
from .vectors import Vectors

# Pairs, or values, that are worked on at a time. Each takes about ten numbers.
_AT_A_TIME = 500**2
# Beyond this, hardly any pair's sums would be trusted.
_HOPELESS_DOUBT = 0.45


@dataclasses.dataclass(frozen=True)
class GappedColumns(CentredColumns):
    present: np.ndarray
    missing: np.ndarray

    def with_gaps(self, block: Block) -> Block:
        """As `prepare`, but what is missing is still NaN or infinite."""
        return super().prepare(block)

    def prepare(self, block: Block) -> Block:
        values = blocks.values(block)
        if (infinite := np.isinf(values)).any():
            block = with_values(block, np.where(infinite, np.nan, values))
        prepared = self.with_gaps(block)
        np.copyto(blocks.values(prepared), 0, where=np.isnan(blocks.values(prepared)))
        return prepared

    @property
    def whole(self) -> Whole:
        return Whole(self.present, self.offset * np.sqrt(self.present), self.norms.to_floats())


@dataclasses.dataclass(frozen=True)
class Pairwise(Metric[GappedColumns]):
    symmetric = fills_zeros = reads_vectors = skips_gaps = True
    least_length = 2
    plain: ClassVar[Correlation | Covariance]
    """The same metric, for vectors without gaps."""

    min_periods: int = 2

    @property
    def qualifiers(self) -> tuple[str, ...]:
        return "missing=pairwise", f"min_periods={self.min_periods}"

    def operand(self, matrix: Matrix) -> Matrix:
        return self.plain.operand(matrix)

    def columns(self, statistics: Statistics, mixed: bool) -> GappedColumns:
        finite = statistics.of_finite_values()
        centred = vars(self.plain.columns(finite, mixed))
        return GappedColumns(**centred, present=finite.height, missing=statistics.flaws)

    def finish(
        self, sums: Block, down: GappedColumns, across: GappedColumns, noise: Noise
    ) -> Block:
        """No entry follows from its sum alone, so all is left to `revise`."""
        return sums

    def revise(
        self,
        entries: Block,
        down: GappedColumns,
        across: GappedColumns,
        vectors: Vectors,
        doubt: float,
    ) -> None:
        if not (values := blocks.values(entries)).size:
            return
        length = int(down.present[0] + down.missing[0])
        asked = Asked(length, max(2, self.min_periods), isinstance(self.plain, Correlation))
        if sp.issparse(entries):
            for part in map(blocks.as_slice, blocks.steps(range(len(values)), _AT_A_TIME)):
                places = np.arange(part.start, part.stop)
                rows = np.searchsorted(entries.indptr, places, side="right") - 1
                values[part] = _from_values(vectors, rows, entries.indices[part], asked)
            return
        height = min(len(entries), int(_AT_A_TIME**0.5))
        sides = zip(map(range, entries.shape), (height, _AT_A_TIME // height), strict=True)
        for window in itertools.product(*(blocks.steps(*side) for side in sides)):
            block = entries[tuple(map(blocks.as_slice, window))]
            rows, cols = (np.arange(x.start, x.stop) for x in window)
            doubtful = np.ones(block.shape, bool)
            if doubt < _HOPELESS_DOUBT:
                left, right = down[rows], across[cols]
                losses = _losses(vectors, rows, cols, left, right)
                settle(block, losses, left.whole, right.whole, asked, doubt, doubtful)
            if doubtful.any():
                i, j = np.nonzero(doubtful)
                block[i, j] = _from_values(vectors, rows[i], cols[j], asked)

    @property
    def is_a_product(self) -> bool:
        return False


def _losses(
    vectors: Vectors, rows: np.ndarray, cols: np.ndarray, down: GappedColumns, across: GappedColumns
) -> tuple[np.ndarray, np.ndarray]:
    """Of A's vectors and of B's, as `add_losses` gives them."""
    of_a, of_b = (
        blocks.allocate((3, len(other), len(own)), np.float64)
        for own, other in ((rows, cols), (cols, rows))
    )
    if not (down.missing.any() or across.missing.any()):
        return of_a, of_b
    for a, b in vectors.slabs(rows, cols):
        # Dense values are prepared a few at a time, so that they stay in the cache.
        dense_width = sum(x.shape[1] for x in (a, b) if not sp.issparse(x))
        step = max(1, 2 * _AT_A_TIME // dense_width) if dense_width else max(1, a.shape[0])
        for positions in blocks.steps(range(a.shape[0]), step):
            left = down.with_gaps(blocks.row_view(a, positions))
            right = across.with_gaps(blocks.row_view(b, positions))
            add_losses(left, right, of_a)
            add_losses(right, left, of_b)
    return of_a, of_b


def _from_values(vectors: Vectors, rows: np.ndarray, cols: np.ndarray, asked: Asked) -> np.ndarray:
    (down, rows), (across, cols) = (np.unique(x, return_inverse=True) for x in (rows, cols))
    return shared_entries(functools.partial(vectors.slabs, down, across), rows, cols, asked)


class PairwiseCorrelation(Pairwise):
    name, plain = Correlation.name, Correlation()

    def undefined(self, columns: GappedColumns) -> np.ndarray:
        return self.plain.undefined(columns)


class PairwiseSpearman(PairwiseCorrelation):
    name, plain = Spearman.name, Spearman()


class PairwiseCovariance(Pairwise):
    name, plain = Covariance.name, Covariance()
    error_scale = Covariance.error_scale

    def scales(self, columns: GappedColumns) -> Norms:
        return Norms(*np.frexp(np.nan_to_num(columns.gain, posinf=np.inf)))

    def largest_scale(self, a: Profile, b: Profile) -> float:
        return self.plain.largest_scale(a, b)


PAIRWISE: dict[str, type[Pairwise]] = {
    metric.name: metric for metric in (PairwiseCovariance, PairwiseCorrelation, PairwiseSpearman)
}
