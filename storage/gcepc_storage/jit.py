"""Compiling with Numba."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

u64: Any = np.uint64
"""Indices are read as unsigned, which spares Numba's test for negative ones on every access."""


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, without the GIL, and keep the code on disk."""
    options: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # There is nowhere to keep the cache, as in a read-only container.
        return numba.njit(**options)(function)
