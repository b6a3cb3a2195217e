"""The groups of rows that a square matrix links."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..errors import InputError
from ..memory import free_memory
from ..memory.entries import Entries
from .labels import Labels, same_names

_REMEDY = (
    "Groups need the same items down and across: compare one operand with itself, or open an "
    "edge list with symmetric=True."
)


def check_graph(shape: tuple[int, int], down: Labels | None, across: Labels | None) -> None:
    """Refuse a matrix whose row i and column i are not one item."""
    if shape[0] != shape[1]:
        raise InputError(f"A matrix of {shape[0]:,}×{shape[1]:,} is not square. {_REMEDY}")
    if down and across and not same_names(down, across):
        raise InputError(f"The rows and the columns have different names. {_REMEDY}")


def components_of(batches: Iterable[Entries], size: int, zeros_link: bool) -> np.ndarray:
    """As `Matrix.connected_components` gives them, holding one batch at a time."""
    from ..compiled.union_find import join, number_groups

    free_memory.require(8 * size)
    parents = np.arange(size, dtype=np.int64)
    for batch in batches:
        is_link = ~np.isnan(batch.values) & (zeros_link | (batch.values != 0))
        join(parents, *(np.asarray(x[is_link], np.int64) for x in (batch.rows, batch.cols)))
    number_groups(parents)
    return parents
