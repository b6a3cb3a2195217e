"""Each value's average rank in its column, less the rank that 0 has or would have there.

So a sparse matrix stays sparse, and no correlation changes. NaN has no rank, and stays.
"""

from __future__ import annotations

import numpy as np

from ..matrices.matrix import Matrix
from ..matrices.windowed import Windowed
from .lazy import Lazy, Resolver


def rank_dtype(length: int) -> np.dtype:
    """The narrower type that holds every half up to `length`."""
    return np.dtype(np.float32 if length <= 2**23 else np.float64)


class Ranks(Lazy):
    step = "ranks"

    def __init__(self, base: Matrix) -> None:
        super().__init__(base, self.step)
        self.dtype = rank_dtype(base.shape[0])

    def view(self, resolver: Resolver) -> Windowed:
        return resolver.ranks(self.base)
