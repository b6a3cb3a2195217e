"""Deciding when responses suffice, and with which weights, before any block is touched."""

from __future__ import annotations

import collections
import dataclasses
import functools
import math
from collections.abc import Iterable

import numpy as np
import scipy.linalg

from .code import Code

ROUNDOFF = 2.0**-53

# Scaling, the coefficients' own rounding, and the multiplications: each is a few roundings.
_FIXED_ROUNDINGS = 16
# A response that adds less than this of a new direction would need a weight of its inverse.
_NEW_DIRECTION = 1e-9
# The span test only spares the solve, which then judges exactly; so it can be generous.
_IN_SPAN = 1e-6


@dataclasses.dataclass(frozen=True)
class Accuracy:
    """What is asked of a round, and how much rounding its responses carry."""

    rtol: float = math.inf
    depth: int = 0
    """The most roundings that one term of an entry passes through, decoding aside."""

    def noise(self, amplification: float, extra_depth: int = 0) -> float:
        """The worst-case error, as a fraction of ‖a_i‖·‖b_j‖."""
        return amplification * (self.depth + extra_depth + _FIXED_ROUNDINGS) * ROUNDOFF


@dataclasses.dataclass(frozen=True)
class Decoding:
    """Output block s·k_b + u is the sum of the responses of `slots` times `weights[s·k_b + u]`."""

    slots: tuple[int, ...]
    weights: np.ndarray
    amplification: float
    """How many times the responses' rounding errors are magnified."""
    noise: float
    """The error that is left, at worst, as a fraction of ‖a_i‖·‖b_j‖."""
    bound: float
    """The error once entries within the noise of zero were dropped, which mixing requires."""


class Decoder:
    """Takes a round's responses as they arrive, by slot number alone.

    Examples
    --------
    >>> from gcepc_dask.coding.code import Scheme, code_of
    >>> decoder = Decoder(code_of(Scheme(k_p=2, groups=2)), Accuracy(1e-10))
    >>> decoder.add(0), decoder.add(2), decoder.add(3).slots
    (None, None, (0, 3))
    """

    def __init__(self, code: Code, accuracy: Accuracy) -> None:
        self._code, self._accuracy = code, accuracy
        self._groups: dict[int, list[int]] = collections.defaultdict(list)
        self._complete: list[int] = []
        self._slots: list[int] = []
        self._copies: dict[int, int] = {}
        self._span: _Span | None = None

    def add(self, slot: int) -> Decoding | None:
        """Note a response. Returns the weights once they are good enough."""
        scheme = self._code.scheme
        group, worker = divmod(slot, scheme.group_size)
        self._slots.append(slot)
        self._groups[group].append(slot)
        if len(self._groups[group]) == scheme.group_threshold:
            self._complete.append(group)
        guaranteed = len(self._complete) >= scheme.groups_needed
        if scheme.decode == "groups":
            if not guaranteed:
                return None
            slots = [slot for group in self._complete for slot in self._groups[group]]
            return self._accept(self._solve(slots, True) if self._code.mixes else self._sum(slots))
        if not self._code.mixes:
            self._copies.setdefault(worker, slot)
            whole = len(self._copies) == scheme.group_size
            return self._accept(self._sum(list(self._copies.values()))) if whole else None
        self._span = self._span or _Span(self._code.reduced_targets)
        if guaranteed or self._span.add(self._code.rows([slot], reduced=True)[0]):
            return self._accept(self._solve(self._slots, guaranteed))
        return None

    def _accept(self, decoding: Decoding) -> Decoding | None:
        return decoding if decoding.bound <= self._accuracy.rtol else None

    def _sum(self, slots: list[int]) -> Decoding:
        """Weights of exactly 1, which keep integers exact and infinities in their place."""
        noise = self._accuracy.noise(1, len(slots))
        return Decoding(tuple(slots), np.ones((1, len(slots))), 1.0, noise, noise)

    def _solve(self, slots: list[int], full_rank: bool) -> Decoding:
        """The smallest weights that give the targets, and what they do to rounding errors."""
        code, scheme = self._code, self._code.scheme
        sizes = code.magnitudes[slots]
        system = code.rows(slots, reduced=True).T / sizes
        cutoff = 1e-30 if full_rank else 1e-13
        solved = scipy.linalg.lstsq(
            system, code.reduced_targets.T, cutoff, check_finite=False, lapack_driver="gelsy"
        )[0].T
        # Responses with no real weight need not be read. What they did add is in the residual.
        used = np.abs(solved).max(axis=0) > 1e-15 * np.abs(solved).max()
        slots = [slot for slot, keep in zip(slots, used, strict=True) if keep]
        weights = solved[:, used] / sizes[used]
        amplification = float(np.abs(solved).sum(axis=1).max())
        missed = weights @ code.rows(slots) - code.targets if slots else code.targets
        by_share = np.linalg.norm(missed.reshape(len(missed), scheme.group_size, -1), axis=2)
        residual = float(by_share.max()) * scheme.delta_p * scheme.k_a * scheme.k_b
        extra = len(slots) + scheme.weight_a + scheme.weight_b
        noise = self._accuracy.noise(amplification, extra) + residual
        return Decoding(tuple(slots), weights, amplification, noise, 2 * noise)


class _Span:
    """Gram-Schmidt, one row at a time, so that a response costs a few matrix-vector products."""

    def __init__(self, targets: np.ndarray) -> None:
        self._missing = targets / np.linalg.norm(targets, axis=1, keepdims=True)
        self._basis = np.empty((0, targets.shape[1]))

    def add(self, row: np.ndarray) -> bool:
        """Whether the rows so far span the targets."""
        size = np.linalg.norm(row)
        for _ in range(2):
            row = row - (self._basis @ row) @ self._basis
        if (left := np.linalg.norm(row)) > _NEW_DIRECTION * size:
            row = row / left
            self._basis = np.vstack([self._basis, row])
            self._missing -= np.outer(self._missing @ row, row)
        return bool(np.abs(self._missing).max() < _IN_SPAN)


def first_decoding(code: Code, accuracy: Accuracy, slots: Iterable[int]) -> Decoding | None:
    """What a decoder gives when `slots` answer in this order."""
    decoder = Decoder(code, accuracy)
    return next(filter(None, map(decoder.add, slots)), None)


@functools.lru_cache(maxsize=256)
def minimal_decoding(code: Code, accuracy: Accuracy) -> Decoding | None:
    """The decoding from the few slots that a healthy cluster is sent; None if none will do."""
    return first_decoding(code, accuracy, code.order)


@functools.lru_cache(maxsize=256)
def stalled_amplification(code: Code) -> float:
    """The amplification when as many workers stall as may, at neighbouring points.

    Neighbours leave the widest gap among the points, which is the worst case or close to it.
    """
    if not code.mixes:
        return 1.0
    scheme = code.scheme
    per_group = scheme.group_size - scheme.group_threshold + 1
    worst = 0.0
    for start in {0, scheme.groups // 3, scheme.groups // 2}:
        groups = ((start + i) % scheme.groups for i in range(scheme.groups))
        lost = [group * scheme.group_size + w for group in groups for w in range(per_group)]
        alive = sorted(set(range(scheme.workers)) - set(lost[: scheme.stragglers]))
        worst = max(worst, Decoder(code, Accuracy())._solve(alive, True).amplification)
    return worst
