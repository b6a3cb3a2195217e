"""The sizes and thresholds that the kernels work by. The planner reads them, without Numba."""

from __future__ import annotations

from typing import Any

STRIP_BYTES = 4 * 2**20
"""Results leave in strips of about this size, which are written while still in the cache."""

BLAS_RUN = 2048
"""Rows of dense operands that are multiplied in one call."""

ACCURATE_RUN = 256
"""The same where rounding is amplified: a term then meets fewer additions."""

BLAS_DENSITY = 0.04
"""Above this product of two sparse densities, BLAS on dense copies beats the sparse loops."""


def prefers_dense(products: Any, cells: Any) -> Any:
    """Whether a dense accumulator suits a sum of so many scalar products over so many cells."""
    return products >= 4 * cells


def summation_depth(rows: int, run: int) -> int:
    """The most roundings that a term meets when dense rows are multiplied `run` at a time."""
    return min(rows, run + 2 * -(-rows // run))


CACHED_WIDTH = 2**18
"""A dense row up to this width stays in the cache, and so suits even a few products."""
