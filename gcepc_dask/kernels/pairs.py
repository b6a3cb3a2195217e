"""Which pairs of a row and a column may be kept, in the form that compiled loops read."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from gcepc_storage.compiled.jit import inlined


class Keys(NamedTuple):
    """A number for each row and each column."""

    used: bool = False
    rows: np.ndarray = np.empty(0, np.int64)
    columns: np.ndarray = np.empty(0, np.int64)


class Pattern(NamedTuple):
    """Some columns for each row, in rising order."""

    used: bool = False
    offsets: np.ndarray = np.empty(0, np.int64)
    columns: np.ndarray = np.empty(0, np.int64)


class Pairs(NamedTuple):
    """Rows and columns count from the corner of one window. The defaults allow every pair."""

    skipped_from: int = 1
    skipped_to: int = 0
    """The diagonals that are left out, by their column less their row."""
    names: Keys = Keys()
    """Pairs with equal keys are left out."""
    groups: Keys = Keys()
    """Only pairs with equal keys are allowed."""
    mask: Pattern = Pattern()
    excluded: Pattern = Pattern()

    def skipping(self, first: int, last: int) -> Pairs:
        """With these diagonals left out too. They must adjoin any that already are."""
        if self.skipped_from <= self.skipped_to:
            first, last = min(first, self.skipped_from), max(last, self.skipped_to)
        return self._replace(skipped_from=first, skipped_to=last)


@inlined
def _has(pattern: Any, row: Any, column: Any) -> Any:
    low, stop = pattern.offsets[row], pattern.offsets[row + 1]
    high = stop
    while low < high:
        middle = (low + high) >> 1
        if pattern.columns[middle] < column:
            low = middle + 1
        else:
            high = middle
    return low < stop and pattern.columns[low] == column


@inlined
def allows(pairs: Any, row: Any, column: Any) -> Any:
    if pairs.skipped_from <= column - row <= pairs.skipped_to:
        return False
    if pairs.names.used and pairs.names.rows[row] == pairs.names.columns[column]:
        return False
    if pairs.groups.used and pairs.groups.rows[row] != pairs.groups.columns[column]:
        return False
    if pairs.excluded.used and _has(pairs.excluded, row, column):
        return False
    return not pairs.mask.used or _has(pairs.mask, row, column)
