"""The logarithm of one more than each value."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..compiled.jit import compiled, u64
from ..matrices.matrix import Matrix
from ..memory import blocks
from .elementwise import Elementwise
from .lazy import floating

# Fewer values are not worth loading compiled code for.
_MANY = 2**14


def log1p(matrix: Matrix) -> Matrix:
    return Elementwise(matrix, _log1p, "log1p")


def _log1p(values: np.ndarray) -> np.ndarray:
    values = blocks.converted(values, floating(values.dtype))
    if values.dtype != np.float64 or len(values) < _MANY:
        logarithms: np.ndarray = np.log1p(values)
        return logarithms
    values = np.require(values, None, ["C", "W"])
    out = blocks.allocate(len(values), np.float64, zeroed=False)
    _remembering(values, values.view(np.uint64), np.zeros(256, np.uint64), np.zeros(256), out)
    return out


@compiled
def _remembering(values: Any, bits: Any, known: Any, results: Any, out: Any) -> None:
    """A row of counts has few distinct values, so the latest are kept, by a hash of their bits."""
    for at in range(len(values)):
        place = (bits[at] * u64(0x9E3779B97F4A7C15)) >> u64(56)
        if known[place] != bits[at]:
            known[place], results[place] = bits[at], math.log1p(values[at])
        out[at] = results[place]
