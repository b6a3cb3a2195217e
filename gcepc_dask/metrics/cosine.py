"""The sum of two columns that were brought to the norm 1."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block, by_column, by_row

from ..kernels.geometry import Geometry
from ..kernels.quotient import Quotient, to_entries
from ..kernels.scaling import Noise, ldexp
from ..kernels.statistics import Statistics
from .metric import Columns, Metric


class Cosine(Metric[Columns]):
    name = "cosine"
    symmetric = shrinks = True

    def columns(self, statistics: Statistics, mixed: bool) -> Columns:
        return Columns.of_norm_one(statistics)

    def finish(self, sums: Block, down: Columns, across: Columns, noise: Noise) -> Block:
        values = blocks.values(sums)
        if noise.mixed:
            values[np.abs(values) <= noise.level] = 0
        np.clip(values, -1, 1, out=values)
        if self.shrink:
            self._shrink(sums, down, across)
        if np.isnan(values).any():
            # A zero vector gives 0 even beside one that is not finite.
            empty_row = by_row(sums, down.norms.fraction) == 0
            values[empty_row | (by_column(sums, across.norms.fraction) == 0)] = 0
        return sums

    def _shrink(self, sums: Block, down: Columns, across: Columns) -> None:
        if sp.issparse(sums) and down.norms.are_moderate and across.norms.are_moderate:
            arrays = blocks.CsrArrays(sums.indptr, sums.indices, sums.data)
            to_entries(self.quotient(down, across), arrays)
        else:
            blocks.values(sums)[...] /= self._divisors(sums, down, across)

    @property
    def has_geometry(self) -> bool:
        return not self.shrink

    @property
    def is_a_product(self) -> bool:
        return not self.shrink

    def geometry(self, columns: Columns) -> Geometry:
        return super().geometry(columns)._replace(scale=columns.norms.inverses, limit=1.0)

    def unfinish(self, entries: Block, down: Columns, across: Columns) -> Block:
        sums = blocks.cast(entries, np.float64)
        if not self.shrink:
            return sums
        return blocks.with_values(sums, blocks.values(sums) * self._divisors(sums, down, across))

    def _divisors(self, block: Block, down: Columns, across: Columns) -> np.ndarray:
        """1 + shrink / (‖a‖·‖b‖) for each value, at any size of the norms."""
        left, right = down.norms, across.norms
        fractions = by_row(block, left.fraction) * by_column(block, right.fraction)
        exponents = by_row(block, left.exponent) + by_column(block, right.exponent)
        with np.errstate(all="ignore"):
            added = ldexp(self.shrink / np.where(fractions == 0, 1, fractions), -exponents)
        divisors: np.ndarray = np.minimum(1 + added, 1e300)
        return divisors

    def quotient(self, down: Columns, across: Columns) -> Quotient:
        if not self.shrink:
            return Quotient()
        ones, row_factors = np.ones(len(down.norms.fraction)), self.shrink * down.norms.inverses
        return Quotient(True, ones, np.array(across.norms.inverses), row_factors)
