"""The standardised matrix, turned so that it is at least as tall as wide.

Its Gram matrix is then that of the shorter side. The workers read `matrix`, and what is left of
centring and scaling is done here, to vectors.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.transforms.scale import ByLine
from gcepc_storage.views.mapped import mapped

from ...stages.profiling import profiled
from ..resolving import WorkersResolver
from .standardising import Standardisation, prepared


@dataclasses.dataclass(frozen=True)
class Tall:
    """Stands for (`matrix` − 1·`mean`ᵀ)·R, where R is the symmetric matrix of `weighted`."""

    matrix: Windowed
    """Readable by rows, and with its profile known."""
    is_turned: bool
    mean: np.ndarray
    gain: np.ndarray
    centres_vectors: bool
    """Centring the columns of a wide matrix is taking each vector's own mean off."""
    cancelled: float
    passes: int
    """Over the matrix, that it took to make this."""

    @classmethod
    def of(
        cls, resolver: WorkersResolver, matrix: Windowed, standard: Standardisation, centre: bool
    ) -> Tall:
        height, width = matrix.shape
        view, mean, gain = prepared(matrix, standard.columns), standard.mean, standard.gain
        if is_turned := height < width:
            if (gain != 1).any():
                view = mapped(view, ByLine(np.multiply, 1, resolver.vector(gain), np.dtype(float)))
            view, mean, gain = view.transposed(), np.zeros(height), np.ones(height)
        passes = (view.known_profile is None) + view.column_major
        view = resolver.by_rows(profiled(resolver.session.workers, view))
        cancelled = standard.cancelled(height)
        return cls(view, is_turned, mean, gain, centre and is_turned, cancelled, passes)

    def weighted(self, x: np.ndarray) -> np.ndarray:
        """R·x"""
        if self.centres_vectors:
            x = x - x.mean(axis=0)
        return x if (self.gain == 1).all() else self.gain[:, None] * x

    def gram_times(self, sums: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
        """Its Gram matrix times x, where `sums` multiplies by that of `matrix`."""
        x = self.weighted(x)
        product = sums(x)
        if self.mean.any():
            product -= np.outer(self.matrix.shape[0] * self.mean, self.mean @ x)
        return self.weighted(product)

    def gram(self, sums: np.ndarray) -> np.ndarray:
        """Its Gram matrix, from that of `matrix`, which is overwritten."""
        sums -= np.outer(self.matrix.shape[0] * self.mean, self.mean)
        return self.weighted(self.weighted(sums).T)
