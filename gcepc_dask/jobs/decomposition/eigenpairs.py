"""The leading eigenpairs of a Gram matrix, and how far rounding lets them be trusted."""

from __future__ import annotations

import dataclasses
import itertools

import numpy as np
import scipy.linalg

LEAST_ROUNDING = 4 * float(np.finfo(np.float64).eps)
"""The error of a product with a Gram matrix, relative to its norm, is not taken to be less."""

# Eigenvalues that differ by less than so many times the rounding count as one repeated value.
_TIE = 8


@dataclasses.dataclass(frozen=True)
class Eigenpairs:
    """From the largest down. Beyond the k that were asked for, more copies of the k-th follow."""

    values: np.ndarray
    vectors: np.ndarray
    """As columns."""
    errors: np.ndarray
    """‖G·v − λ·v‖ for each."""
    rounding: float
    """The error of G·v itself, below which no residual means anything."""

    def settled(self, k: int, seed: int) -> Eigenpairs:
        """The first k, where the vectors of a repeated value depend on the seed alone.

        Any rotation of those is as good, and the last bits of the sums would otherwise pick one.
        """
        vectors, errors = self.vectors, self.errors.copy()
        steps = np.flatnonzero(-np.diff(self.values) > _TIE * self.rounding) + 1
        for first, stop in itertools.pairwise([0, *steps, len(self.values)]):
            if stop - first > 1 and first < k:
                equal, wanted = slice(first, stop), slice(first, min(stop, k))
                shape = len(vectors), wanted.stop - first
                guide = np.random.default_rng([seed, 0, first + 1]).standard_normal(shape)
                rotation = np.linalg.qr(vectors[:, equal].T @ guide)[0]
                vectors[:, wanted] = vectors[:, equal] @ rotation
                errors[wanted] = errors[equal].max()
        return Eigenpairs(self.values[:k], vectors[:, :k], errors[:k], self.rounding)


def with_ties(values: np.ndarray, k: int, rounding: float) -> int:
    """How many of the falling `values` are the first k, or equal to the k-th."""
    return max(k, int(np.count_nonzero(values >= values[k - 1] - _TIE * rounding)))


def of_whole_matrix(gram: np.ndarray, k: int, cancelled: float) -> Eigenpairs:
    """By LAPACK. `cancelled` is the norm of what was subtracted to centre `gram`."""
    size = len(gram)
    # Bisection for a few vectors is quicker than dividing and conquering for all.
    for count in [k + 1, size] if 8 * k < size else [size]:
        some = {"subset_by_index": (size - count, size - 1)} if count < size else {"driver": "evd"}
        values, vectors = scipy.linalg.eigh(gram, check_finite=False, **some)
        # A subset that cuts through a repeated value may come back short.
        if len(values) < count:
            continue
        values, vectors = values[::-1], vectors[:, ::-1]
        rounding = LEAST_ROUNDING * (max(0.0, values[0]) + cancelled)
        if (kept := with_ties(values, k, rounding)) < count:
            break
    values, vectors = values[:kept], np.ascontiguousarray(vectors[:, :kept])
    errors = np.linalg.norm(gram @ vectors - vectors * values, axis=0)
    return Eigenpairs(values, vectors, errors, rounding)
