"""The distance ‖a − b‖, by the law of cosines from the sum of two columns of norm 1.

That cancels for vectors that are close beside their norms, so those pairs are computed again.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from gcepc_storage.matrices.profile import Profile
from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block, by_column, by_row

from ..kernels.distances import add_distances
from ..kernels.scaling import Noise
from ..kernels.statistics import Statistics
from .metric import Columns, Metric
from .vectors import Vectors

# A norm below this has lost digits.
_FAINT = 1e-290


class Euclidean(Metric[Columns]):
    name = "euclidean"
    symmetric = fills_zeros = is_distance = reads_vectors = True
    least_length = 1
    error_scale = "‖a_i − b_j‖"

    def columns(self, statistics: Statistics, mixed: bool) -> Columns:
        return Columns.of_norm_one(statistics)

    def finish(self, sums: Block, down: Columns, across: Columns, noise: Noise) -> Block:
        values = blocks.values(sums)
        longer, ratio = (_of_norms(f, sums, down, across) for f in (np.maximum, np.minimum))
        with np.errstate(all="ignore"):
            np.divide(ratio, longer, out=ratio, where=longer != 0)
            values *= -2
            values += ratio
            values *= ratio
            values += 1
            np.sqrt(np.maximum(values, 0, out=values), out=values)
            values *= longer
        return sums

    def revise(
        self, entries: Block, down: Columns, across: Columns, vectors: Vectors, doubt: float
    ) -> None:
        values, longer = blocks.values(entries), _of_norms(np.maximum, entries, down, across)
        with np.errstate(all="ignore"):
            sure = values > longer * doubt**0.5 + _FAINT
        # What is left is close, or else has a norm beyond the range of a float.
        places = np.flatnonzero(~sure & (longer > 0))
        if sp.issparse(entries):
            rows = np.searchsorted(entries.indptr, places, side="right") - 1
            cols = entries.indices[places]
        else:
            rows, cols = np.divmod(places, entries.shape[1])
        values.flat[places] = 0
        if (differ := ~vectors.are_one(rows, cols)).any():
            values.flat[places[differ]] = _distances(vectors, rows[differ], cols[differ])

    def largest_scale(self, a: Profile, b: Profile) -> float:
        return float(sum(x.largest * x.longest_column**0.5 for x in (a, b)))

    @property
    def has_geometry(self) -> bool:
        return True

    @property
    def is_a_product(self) -> bool:
        return False


def _of_norms(choose: np.ufunc, block: Block, down: Columns, across: Columns) -> np.ndarray:
    """For each value of a block, one of its two vectors' norms."""
    norms = by_row(block, down.norms.to_floats()), by_column(block, across.norms.to_floats())
    chosen: np.ndarray = choose(*norms, out=blocks.allocate(blocks.values(block).shape, float))
    return chosen


def _distances(vectors: Vectors, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    (down, rows), (across, cols) = (np.unique(x, return_inverse=True) for x in (rows, cols))
    distances = np.zeros(len(rows))
    for a, b in vectors.slabs(down, across):
        add_distances(a, b, rows, cols, distances)
    return distances
