"""As `numpy.cov`, over n − 1."""

from __future__ import annotations

import numpy as np

from gcepc_storage.matrices.profile import Profile

from ..kernels.scaling import Norms, ldexp
from ..kernels.statistics import Statistics
from .centred import Centred, CentredColumns


class Covariance(Centred):
    name = "covariance"
    error_scale = "σ_i·σ_j"

    def _gain(self, squares: np.ndarray, statistics: Statistics) -> np.ndarray:
        return ldexp(np.sqrt(squares / (statistics.height - 1)), statistics.exponent)

    def scales(self, columns: CentredColumns) -> Norms:
        return Norms(*np.frexp(columns.gain))

    def largest_scale(self, a: Profile, b: Profile) -> float:
        return 2 * a.largest * b.largest
