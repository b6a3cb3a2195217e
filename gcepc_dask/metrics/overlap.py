"""The base of the metrics of two sets: the positions at which two columns are not zero."""

from __future__ import annotations

import dataclasses
from typing import ClassVar

import numpy as np

from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block, by_column, by_row, with_values

from ..kernels.quotient import Quotient
from ..kernels.scaling import Noise, Norms, restore
from ..kernels.statistics import Statistics
from .metric import Columns, Metric


@dataclasses.dataclass(frozen=True)
class Sets(Columns):
    sizes: np.ndarray

    def prepare(self, block: Block) -> Block:
        ones = blocks.converted(blocks.values(block) != 0, np.float64)
        return super().prepare(with_values(block, ones))


class Overlap(Metric[Sets]):
    """With d positions shared: d / (`size_weight`·(both sizes + shrink) − `overlap_weight`·d)."""

    symmetric = counts_positions = shrinks = True
    size_weight: ClassVar[float]
    overlap_weight: ClassVar[float]

    def columns(self, statistics: Statistics, mixed: bool) -> Sets:
        sizes = np.ascontiguousarray(statistics.count)
        # Unscaled, the sums of ones are exact.
        return Sets(Norms.from_squares(sizes if mixed else np.ones(len(sizes))), sizes)

    def quotient(self, down: Sets, across: Sets) -> Quotient:
        return Quotient(
            divides=True,
            row_terms=self.size_weight * (down.sizes + self.shrink),
            column_terms=self.size_weight * across.sizes,
            row_factors=np.ones(len(down.sizes)),
            overlap=self.overlap_weight,
            least_term=self.size_weight,
            counts=True,
        )

    def _terms(self, block: Block, down: Sets, across: Sets) -> np.ndarray:
        quotient = self.quotient(down, across)
        terms: np.ndarray = by_row(block, quotient.row_terms) + by_column(
            block, quotient.column_terms
        )
        return terms

    def finish(self, sums: Block, down: Sets, across: Sets, noise: Noise) -> Block:
        if noise.mixed:
            sums = restore(sums, down.norms, across.norms, noise)
        values = blocks.values(sums)
        # Only two empty sets have a divisor below 1.
        values /= np.maximum(self._terms(sums, down, across) - self.overlap_weight * values, 1)
        return sums

    def unfinish(self, entries: Block, down: Sets, across: Sets) -> Block:
        values = blocks.values(entries).astype(np.float64)
        with np.errstate(all="ignore"):
            values *= self._terms(entries, down, across) / (1 + self.overlap_weight * values)
        return with_values(entries, values)

    @property
    def is_a_product(self) -> bool:
        return False
