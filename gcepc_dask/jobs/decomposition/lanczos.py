"""Block Lanczos for the largest eigenvalues of a Gram matrix G, fully reorthogonalised.

The basis Q grows by one block for each product with G, and H = QᵀGQ with it. G·Q lies in the span
of Q and of the next block, so the residuals of H's eigenpairs are known without a product. A full
basis is cut down to its best vectors, which is the thick restart of Wu and Simon.

A block of b vectors finds at most b copies of a repeated value. If it finds that many, there may
be more, and the search begins again with a wider block.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np
import scipy.linalg

from gcepc_storage.memory import blocks

from ...kernels.bases import inner_products, mixed, without_span
from .eigenpairs import LEAST_ROUNDING, Eigenpairs, with_ties

# A block whose shortest direction keeps this much of its length needs no further cleaning.
_CLEAN = 0.5
# Cholesky's factor of a Gram matrix with a wider spread of eigenvalues is not to be trusted.
_SPREAD = 1e-10
_COORDINATES_AT_ONCE = 2**13


@dataclasses.dataclass
class Basis:
    """All that the search has found, and can go on from."""

    vectors: np.ndarray
    """As rows, with room for more: `multiplied` of them, and then those of the next block."""
    projected: np.ndarray
    """H, and in the rows of the next block its part of G·Q."""
    multiplied: int
    length: int
    """How many vectors there are."""
    passes: int = 0
    restarts: int = 0
    rounding: float = 0.0
    """The largest error of a product that has shown."""

    @classmethod
    def empty(cls, capacity: int, size: int) -> Basis:
        vectors = blocks.allocate((capacity, size), np.float64)
        return cls(vectors, np.zeros((capacity, capacity)), 0, 0)

    @property
    def block(self) -> slice:
        return slice(self.multiplied, self.length)


class Lanczos:
    """Call `step` until it gives the eigenpairs. `cancelled` is as for `of_whole_matrix`."""

    def __init__(
        self,
        times: Callable[[np.ndarray], np.ndarray],
        basis: Basis,
        k: int,
        tol: float,
        seed: int,
        cancelled: float,
    ) -> None:
        self._times, self.basis, self._k, self._tol = times, basis, k, tol
        self._seed, self._cancelled = seed, cancelled
        self._capacity, self._size = basis.vectors.shape
        self._rng = np.random.default_rng([seed, 0])
        self.residuals = np.full(k, np.inf)
        """Of the k best pairs so far, relative to each value, or to what rounding leaves of it."""

    def begin(self, width: int) -> None:
        """From a block of random vectors."""
        basis = self.basis
        basis.multiplied = basis.length = 0
        basis.projected[:] = 0
        block = self._orthonormal(self._random(min(width, self._size)), 0.0)
        basis.vectors[: block.shape[1]], basis.length = block.T, block.shape[1]

    def step(self) -> Eigenpairs | None:
        """One product with G."""
        basis, k = self.basis, self._k
        width = basis.length - basis.multiplied
        self._rng = np.random.default_rng([self._seed, basis.passes + 1])
        self._extend()
        known = basis.multiplied
        if known < k:
            return None
        values, mixtures = np.linalg.eigh(basis.projected[:known, :known])
        values, mixtures = values[::-1], np.ascontiguousarray(mixtures[:, ::-1])
        errors = np.linalg.norm(basis.projected[basis.block, :known] @ mixtures, axis=0)
        rounding = max(basis.rounding, LEAST_ROUNDING * (max(0.0, values[0]) + self._cancelled))
        scales = np.maximum(values, max(rounding / self._tol, np.finfo(float).tiny))
        self.residuals = errors[:k] / scales[:k]
        converged = errors <= self._tol * scales
        if not converged[:k].all():
            if min(self._size, basis.length + width) > self._capacity:
                self._restart(values, mixtures)
            return None
        if known < self._size and self._may_lack_copies(values[:k], scales[:k], width):
            basis.restarts += 1
            self.begin(min(k, 4 * width))
            return None
        count = with_ties(values, k, rounding)
        kept = np.flatnonzero(converged[:count])
        vectors = basis.vectors[:known].T @ mixtures[:, kept]
        return Eigenpairs(values[kept], vectors, errors[kept], rounding)

    def _may_lack_copies(self, values: np.ndarray, scales: np.ndarray, width: int) -> bool:
        """Whether `width` values are too close to tell apart, and are followed by smaller ones."""
        if width >= len(values):
            return False
        first, close = values[:-width], 10 * self._tol * scales[:-width]
        crowded = first - values[width - 1 : -1] <= close
        return bool((crowded & (first - values[-1] > close)).any())

    def _extend(self) -> None:
        basis = self.basis
        vectors, projected, block = basis.vectors, basis.projected, basis.block
        # But for rounding, the product meets only this block and the one before it; or after a
        # restart, all that was kept.
        coupled = np.flatnonzero(projected[block, : block.start].any(axis=0))
        near = vectors[coupled[0] if len(coupled) else block.start : block.stop]
        image, overlaps = without_span(near, self._times(np.ascontiguousarray(vectors[block].T)))
        own = overlaps[block.start - block.stop :]
        projected[block, block] = (own + own.T) / 2
        basis.multiplied, basis.passes = basis.length, basis.passes + 1
        # With exact products, the two would be equal.
        basis.rounding = max(basis.rounding, float(np.abs(own - own.T).max()))
        if room := self._size - basis.length:
            # Where less than a block is left of the space, any vectors span all of that.
            is_last = room < image.shape[1]
            noise = 0.0 if is_last else LEAST_ROUNDING * np.abs(overlaps).max() / 4
            new = self._orthonormal(self._random(room) if is_last else image, noise)
            basis.length += new.shape[1]
            vectors[basis.block] = new.T
            projected[basis.block, block] = inner_products(new, image)
            projected[block, basis.block] = projected[basis.block, block].T

    def _orthonormal(self, block: np.ndarray, noise: float) -> np.ndarray:
        """Columns that span what `block` adds to the basis; random ones, where that is `noise`."""
        basis = self.basis.vectors[: self.basis.length]
        block = self._normalised(block, noise)[0]
        while True:
            block, shortest = self._normalised(without_span(basis, block)[0], LEAST_ROUNDING)
            if shortest > _CLEAN:
                return block

    def _normalised(self, block: np.ndarray, noise: float) -> tuple[np.ndarray, float]:
        """Nearly orthonormal columns with the same span, and the block's least singular value."""
        gram = inner_products(block, block)
        squares = np.linalg.eigvalsh(gram)
        if squares[0] > max(_SPREAD * squares[-1], noise**2):
            inverse = np.linalg.inv(np.linalg.cholesky(gram, upper=True))
            return mixed(block, inverse), float(squares[0]) ** 0.5
        block, lengths, _ = scipy.linalg.svd(block, full_matrices=False, lapack_driver="gesvd")
        lost = lengths <= noise
        block[:, lost] = self._random(int(lost.sum()))
        return block, 0.0

    def _random(self, count: int) -> np.ndarray:
        """Columns of about the norm 1. The same seed gives the same ones in each pass."""
        block: np.ndarray = self._rng.standard_normal((self._size, count)) / self._size**0.5
        return block

    def _restart(self, values: np.ndarray, mixtures: np.ndarray) -> None:
        """Keep the best vectors and the next block, in the memory that they have now."""
        basis, k = self.basis, self._k
        known, width = basis.multiplied, basis.length - basis.multiplied
        kept = min(known, k + (self._capacity - 2 * width - k) // 3)
        best = np.ascontiguousarray(mixtures[:, :kept].T)
        for part in map(blocks.as_slice, blocks.steps(range(self._size), _COORDINATES_AT_ONCE)):
            basis.vectors[:kept, part] = best @ basis.vectors[:known, part]
        coupling = basis.projected[basis.block, :known] @ best.T
        basis.vectors[kept : kept + width] = basis.vectors[basis.block]
        basis.multiplied, basis.length, basis.restarts = kept, kept + width, basis.restarts + 1
        basis.projected[:] = 0
        basis.projected[:kept, :kept] = np.diag(values[:kept])
        basis.projected[basis.block, :kept] = coupling
        basis.projected[:kept, basis.block] = coupling.T
