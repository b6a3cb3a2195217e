"""1 for every value that is not zero."""

from __future__ import annotations

import numpy as np

from ..matrices.matrix import Matrix
from .elementwise import Elementwise


def binarize(matrix: Matrix) -> Matrix:
    return Elementwise(matrix, _ones, "binarize")


def _ones(values: np.ndarray) -> np.ndarray:
    ones: np.ndarray = (values != 0).astype(values.real.dtype)
    return ones
