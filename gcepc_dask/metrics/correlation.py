"""Pearson's correlation, as `numpy.corrcoef`. That of a constant vector is NaN."""

from __future__ import annotations

import numpy as np

from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block

from ..kernels.geometry import Geometry
from ..kernels.scaling import Noise
from ..kernels.statistics import Statistics
from .centred import Centred, CentredColumns


class Correlation(Centred):
    name = "correlation"

    def _gain(self, squares: np.ndarray, statistics: Statistics) -> np.ndarray:
        gain: np.ndarray = np.sqrt(squares / statistics.spread)
        return gain

    def finish(
        self, sums: Block, down: CentredColumns, across: CentredColumns, noise: Noise
    ) -> Block:
        entries = super().finish(sums, down, across, noise)
        np.clip(blocks.values(entries), -1, 1, out=blocks.values(entries))
        return entries

    def geometry(self, columns: CentredColumns) -> Geometry:
        return super().geometry(columns)._replace(limit=1.0)

    def undefined(self, columns: CentredColumns) -> np.ndarray:
        constant: np.ndarray = columns.norms.fraction == 0
        return constant
