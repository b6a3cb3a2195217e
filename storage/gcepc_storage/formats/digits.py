"""Integers that lose digits in a table whose other columns make it floating-point."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np

from ..messages import brief, some_of

EXACT_UP_TO = 2**53
"""float64 holds every integer up to this size."""


def loses_digits(integers: np.ndarray) -> bool:
    large = integers[(integers > EXACT_UP_TO) | (integers < -EXACT_UP_TO)]
    with np.errstate(invalid="ignore"):
        # The largest integers are rounded up and out of their type, where a cast is undefined.
        rounded = large.astype(np.float64)
        outside = rounded >= float(np.iinfo(integers.dtype).max)
        return bool((outside | (rounded.astype(integers.dtype) != large)).any())


def warn_of_lost_digits(table: object, columns: Sequence[object]) -> None:
    warnings.warn(
        f"{table} is read as float64, which rounds the integers beyond 2⁵³ in the columns "
        f"{some_of([brief(column) for column in columns])}. If they are times or ids, leave them "
        "out, make them the names of the rows, or subtract the first from each.",
        stacklevel=3,
    )
