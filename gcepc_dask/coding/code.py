"""A scheme in numbers: what each worker computes, and what its response says of the product.

A *slot* is one of a round's N places: slot i·η + w is worker w of group i.
"""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from .gradient import gradient_code
from .points import basis_of
from .scheme import Scheme, mixes


@dataclasses.dataclass(frozen=True)
class Term:
    """One product in a worker's sum: that of two mixes of the row blocks `blocks`."""

    blocks: range
    a: np.ndarray
    """Coefficients by row block and panel. The gradient code's weight is folded in here."""
    b: np.ndarray
    weight: float
    """The gradient code's."""


class Code:
    """The encoding of a scheme, and the linear system that its decoder solves.

    The unknowns are the K coefficients of each of the η shares' products. A slot's response is
    `rows[slot]` applied to them, and an output block is a row of `targets` applied to them.
    """

    def __init__(self, scheme: Scheme) -> None:
        self.scheme, self.mixes = scheme, mixes(scheme)
        self.row_blocks = scheme.group_size * scheme.delta_p
        self._spare = scheme.group_size - scheme.group_threshold
        self._basis = basis_of(scheme)

    @functools.cached_property
    def _gradient(self) -> np.ndarray:
        return gradient_code(self.scheme.group_size, self._spare)

    def terms(self, slot: int) -> list[Term]:
        size, delta = self.scheme.group_size, self.scheme.delta_p
        group, worker = divmod(slot, size)
        shares = [(worker + step) % size for step in range(self._spare + 1)]
        weights = self._gradient[worker, shares].tolist() if self._spare else [1.0]
        a, b = self._basis.a[group], self._basis.b[group]
        return [
            Term(range(share * delta, (share + 1) * delta), a * weight, b, weight)
            for share, weight in zip(shares, weights, strict=True)
        ]

    def rows(self, slots: list[int], reduced: bool = False) -> np.ndarray:
        """The slots' equations; if `reduced`, in a basis of the gradient code's row space."""
        groups, workers = np.divmod(slots, self.scheme.group_size)
        shares = (self._reduced if reduced else self._gradient)[workers]
        return (shares[:, :, None] * self._basis.product[groups][:, None, :]).reshape(
            len(slots), -1
        )

    @functools.cached_property
    def _row_space(self) -> np.ndarray:
        if not self._spare:
            return self._gradient
        return np.linalg.svd(self._gradient)[2][: self.scheme.group_threshold].T

    @functools.cached_property
    def _reduced(self) -> np.ndarray:
        return self._gradient @ self._row_space

    @functools.cached_property
    def targets(self) -> np.ndarray:
        return np.kron(np.ones(self.scheme.group_size), self._basis.wanted)

    @functools.cached_property
    def reduced_targets(self) -> np.ndarray:
        return np.kron(self._row_space.sum(axis=0), self._basis.wanted)

    @functools.cached_property
    def magnitudes(self) -> np.ndarray:
        """For each slot, a bound on the summed magnitudes of the terms of a response's entry.

        It holds by Cauchy-Schwarz, for operands whose columns have norm 1.
        """
        a, b = (np.sqrt((side**2).sum(axis=(1, 2))) for side in (self._basis.a, self._basis.b))
        by_group = a * b * np.sqrt(self.scheme.k_a * self.scheme.k_b)
        # With monomials the point 0 can make a response vanish; it then weighs as any other.
        return np.repeat(np.maximum(by_group, 1), self.scheme.group_size)

    @functools.cached_property
    def order(self) -> list[int]:
        """All slots, beginning with a well-conditioned set that the paper's rule accepts."""
        s = self.scheme
        groups = _spread(s.groups, s.groups_needed)
        workers = _spread(s.group_size, s.group_threshold)
        first = [
            group * s.group_size + worker
            for worker in workers[: s.group_threshold]
            for group in groups[: s.groups_needed]
        ]
        rest = (group * s.group_size + worker for group in groups for worker in workers)
        return list(dict.fromkeys([*first, *rest]))


def _spread(count: int, first: int) -> list[int]:
    """0 … count−1, led by `first` evenly spaced ones; the rest jump about by the golden ratio."""
    leaders = [(2 * i + 1) * count // (2 * first) for i in range(first)]
    rest = np.argsort(np.arange(count) * 0.6180339887 % 1)
    return list(dict.fromkeys([*leaders, *rest.tolist()]))


@functools.lru_cache(maxsize=64)
def code_of(scheme: Scheme) -> Code:
    return Code(scheme)
