"""What the operators' planner asks of a form of operator, and what it gives."""

from __future__ import annotations

import abc
import dataclasses
from typing import ClassVar

import numpy as np

from gcepc_storage.matrices.profile import Profile

from ...coding.decoder import Accuracy
from ...coding.scheme import Scheme, mixes
from ..budget import Budget, budget_for
from ..numerics import Numerics
from ..rates import READ_BYTE, TASK_LATENCY
from ..workload import Operand, Requirements, Resources

MOST_VECTORS = 64
"""Vectors in one round. A wider block is multiplied in parts."""

MOST_PARTS = 64
"""The most blocks that the planner mixes into one share."""

_STREAM_BYTE = 0.12e-9
"""Seconds to multiply one resident byte by a vector."""
_CALL_LATENCY, _CLIENT_CALL = 1.5e-3, 0.4e-3
"""Seconds for the trip of a call to a worker, and what the client spends on each."""


@dataclasses.dataclass(frozen=True)
class OperatorLayout:
    """One set of shares of `operand`, with a round for each group of panels and each band."""

    operand: Operand
    scheme: Scheme
    numerics: Numerics
    budget: Budget
    accuracy: Accuracy
    run: int
    panels: list[range]
    bands: list[range]
    vectors: int
    """How many columns of x go in one round."""
    streamed: bool
    nbytes: int
    """Of all the shares: on the workers, or in the store if they are streamed."""
    matrix_bytes: int
    seconds: float
    """Of one task."""
    gram: bool = False
    """Whether one share stands for both operands of aᴴa."""


@dataclasses.dataclass(frozen=True)
class Candidate:
    """A scheme and a number of rounds, with the bytes of one slot and the seconds of a product."""

    scheme: Scheme
    rounds: int
    slot: float
    latency: float

    @classmethod
    def of(
        cls, a: Operand, scheme: Scheme, rounds: int, entries: float, rows: float, sent: float
    ) -> Candidate:
        """For slots of so many entries and rows, whose calls carry `sent` numbers in all."""
        slot = entries * a.entry_bytes + 4 * rows * a.sparse
        calls = rounds * scheme.workers * (_CLIENT_CALL + 8 * sent * 4 * READ_BYTE)
        return cls(scheme, rounds, slot, task_seconds(slot, streamed=False) + calls)

    @property
    def total(self) -> float:
        return self.rounds * self.scheme.workers * self.slot

    @property
    def stored(self) -> float:
        """In the store, where copies are not needed."""
        return self.total / (1 if mixes(self.scheme) else self.scheme.groups)


def task_seconds(nbytes: float, streamed: bool) -> float:
    if streamed:
        return TASK_LATENCY + nbytes * (READ_BYTE + _STREAM_BYTE)
    return _CALL_LATENCY + nbytes * _STREAM_BYTE


def vectors_like(a: Operand, count: int) -> Operand:
    """Ordinary vectors for `a`ᵀ, to plan with."""
    x = Profile.empty((a.height, count))
    x.cols.peaks[:], x.largest, x.smallest = a.height, 1.0, 1.0
    return Operand("x", x, np.dtype(np.float64), False, count)


class Form(abc.ABC):
    """One way to cut `a` into shares."""

    sets_of_shares: ClassVar[int]
    """How many an operator of this form keeps, this one among them."""

    def __init__(self, a: Operand, resources: Resources, requirements: Requirements) -> None:
        self.a, self.resources, self.requirements = a, resources, requirements
        self.stragglers = requirements.stragglers_on(resources.workers)
        self.budget = budget_for(resources, a.read_overhead, dense=not a.sparse)

    @abc.abstractmethod
    def schemes(self) -> list[Scheme]:
        """Those that the cluster allows, plain copies first."""

    @abc.abstractmethod
    def candidate(self, scheme: Scheme, rounds: int) -> Candidate: ...

    @abc.abstractmethod
    def layout(self, candidate: Candidate, streamed: bool) -> OperatorLayout:
        """Raises `AccuracyError` if the candidate rounds too much."""
