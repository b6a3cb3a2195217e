"""Each value to a power."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from ..matrices.matrix import Matrix
from .checks import real_number
from .elementwise import Elementwise
from .lazy import floating


def power(matrix: Matrix, p: Any) -> Matrix:
    p = real_number("p", p)
    return Elementwise(matrix, functools.partial(_raised, p), f"power({p!r})")


def _raised(p: float, values: np.ndarray) -> np.ndarray:
    return values.astype(floating(values.dtype), copy=False) ** p
