"""Which pairs an answer must not have, by a rule that shares no code with the product's."""

from __future__ import annotations

import dataclasses

import numpy as np
import scipy.sparse as sp

from gcepc_storage.matrices.matrix import SLAB_BYTES
from gcepc_storage.matrices.windowed import Windowed

from ..query import Query

Keys = tuple[np.ndarray, np.ndarray]


@dataclasses.dataclass(frozen=True)
class AuditedPairs:
    query: Query
    name_keys: Keys | None
    """Of the rows and the columns, if the diagonal goes by their names."""
    keys: Keys | None
    mask: Windowed | None
    exclude: Windowed | None

    def unwanted(self, rows: np.ndarray, cols: np.ndarray) -> dict[str, np.ndarray]:
        """For pairs in the order of their rows: each reason, and which of them it leaves out."""
        found = {}
        if not self.query.diagonal:
            down, across = self.name_keys or (None, None)
            same = rows == cols if down is None or across is None else down[rows] == across[cols]
            found["is on the diagonal"] = same
        if self.query.upper:
            found["is below the diagonal"] = cols < rows
        if self.keys:
            found["is of different keys"] = self.keys[0][rows] != self.keys[1][cols]
        if self.mask is not None:
            found["is outside the mask"] = ~_are_marked(self.mask, rows, cols)
        if self.exclude is not None:
            found["is excluded"] = _are_marked(self.exclude, rows, cols)
        return found


def _are_marked(matrix: Windowed, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    marked, width = np.zeros(len(rows), bool), matrix.whole[1]
    span = range(int(rows[0]), int(rows[-1]) + 1) if len(rows) else range(0)
    for slab in matrix.slabs(span, width, SLAB_BYTES):
        own = slice(*np.searchsorted(rows, [slab.start, slab.stop]))
        if own.start < own.stop:
            block = matrix.read(slab, width)
            block = sp.csr_array(block).sorted_indices() if sp.issparse(block) else block
            marked[own] = block[rows[own] - slab.start, cols[own]] != 0
    return marked
