"""Choosing how to find the k leading eigenpairs of an operand's Gram matrix."""

from __future__ import annotations

import dataclasses
import math

from dask.utils import format_bytes

from gcepc_storage.errors import BudgetError

from .operator.form import OperatorLayout
from .rates import READ_BYTE, TASK_LATENCY

_WIDTHS = 8, 16, 32, 64
# Copies of the Gram matrix while it is centred and LAPACK works on it.
_GRAM_COPIES = 5
# Blocks that a pass holds beside the basis: the product, and copies to send and to clean it.
_SPARE_BLOCKS = 6
# A basis of more blocks than this saves few passes, and each costs more on the client.
_AMPLE_BLOCKS = 24

_EIGH_CUBE = 0.1e-9
"""Seconds for the leading eigenpairs of n × n, over n³."""
_SPARSE_TERM, _DENSE_TERM = 0.4e-9, 0.11e-9
"""For one entry and one vector, in both halves of a Gram product."""
_SPARSE_WIDTH = 14
"""A narrower block takes a sparse entry no less time than so many vectors would."""
_TRAVEL_NUMBER, _BASIS_NUMBER = 15e-9, 0.12e-9
"""For each number of a block: to go to a worker and back, and to meet one vector of the basis."""
_ENCODE_BYTE = 1.5e-9


@dataclasses.dataclass(frozen=True)
class KrylovPlan:
    layout: OperatorLayout
    width: int
    """The vectors in a block."""
    capacity: int
    """The vectors that the basis may hold."""
    passes: int
    """As expected."""
    seconds: float

    @property
    def vectors_outweigh_matrix(self) -> bool:
        """Whether the vectors that go to the workers and back in a pass are the larger to move."""
        layout = self.layout
        travelling = 2 * 8 * layout.operand.width * self.width * len(layout.bands)
        return layout.operand.sparse and layout.matrix_bytes <= travelling


def gram_fits(size: int, room: int) -> bool:
    return _GRAM_COPIES * 8 * size**2 <= room


def eigh_seconds(size: int) -> float:
    return _EIGH_CUBE * size**3


def krylov_plan(layout: OperatorLayout, k: int, lanes: int, room: int, free: int) -> KrylovPlan:
    """The quickest. The basis keeps within `room` bytes if it can, and always within `free`."""
    size = layout.operand.width
    # A repeated value may call for a block of k, which must have room to be multiplied once.
    least = min(size, 3 * max(k, _WIDTHS[0]))
    fitting = []
    for width in (x for x in _WIDTHS if x <= max(_WIDTHS[0], layout.vectors)):
        beside, needed = k + _SPARE_BLOCKS * width, min(size, max(least, k + 3 * width))
        allowed = room // (8 * size) - beside
        if allowed >= needed or (width == _WIDTHS[0] and 8 * size * (needed + beside) <= free):
            ample = max(6 * k, k + _AMPLE_BLOCKS * width)
            capacity = min(size, max(needed, min(allowed, ample)))
            fitting.append(_estimated(layout, k, lanes, min(width, size), capacity))
    if not fitting:
        nbytes = 8 * size * (least + k + _SPARE_BLOCKS * _WIDTHS[0])
        raise BudgetError(
            f"k={k:,} needs a basis of {least:,} vectors of {size:,} numbers, which takes "
            f"{format_bytes(nbytes)} in this process, where {format_bytes(free)} is free. Lower "
            "k, or select fewer rows or columns."
        )
    return min(fitting, key=lambda plan: plan.seconds)


def _estimated(layout: OperatorLayout, k: int, lanes: int, width: int, capacity: int) -> KrylovPlan:
    a, size = layout.operand, layout.operand.width
    # Fitted to real graphs and texts. A cramped basis loses some of its work at each restart.
    passes = (11 + 3.6 * k / width) * (1 + 2 * width / max(width, capacity - k))
    passes = min(passes, math.ceil(size / width)) if capacity == size else passes
    term = _SPARSE_TERM * max(width, _SPARSE_WIDTH) if a.sparse else _DENSE_TERM * width
    read = a.entry_bytes * READ_BYTE * (2 if layout.streamed else 0.3)
    on_workers = a.entries * (term + read) / lanes + TASK_LATENCY * (1 if layout.streamed else 0.3)
    held = min(capacity, passes * width) / 2
    here = size * width * (_TRAVEL_NUMBER * len(layout.bands) + _BASIS_NUMBER * (held + 4 * width))
    seconds = passes * (on_workers + here + eigh_seconds(round(1.5 * held)))
    encoding = layout.nbytes * _ENCODE_BYTE / lanes + 2 * TASK_LATENCY
    return KrylovPlan(layout, width, capacity, round(passes), seconds + encoding)
