"""How a worker's memory is divided among its tasks, and within one."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from dask.utils import format_bytes

from gcepc_storage.errors import BudgetError

from ..coding.scheme import Scheme
from ..kernels.rules import CACHED_WIDTH
from .numerics import Numerics
from .workload import Resources

MIB = 2**20

PROCESS_BYTES = 240 * MIB
"""A worker at rest with Dask, SciPy, Numba and our kernels loaded."""

# Output panels and their copies, chunk buffers, the offsets of a scan, and BLAS's own buffers.
_FIXED_BYTES = 32 * MIB
# A slab, the one before it, and the copies made while it is joined, cast, mixed and sorted.
_SLAB_COPIES = 5
_LEAST_TASK_BYTES = 48 * MIB

HELD_COPIES = 2.6
"""Operands that a sparse sum holds, and the copies made to stack them and sort one by column."""


def whole_bytes(a: Any, b: Any) -> Any:
    """The same for operands of so many bytes that are read at once: only A is copied."""
    return 2.4 * a + b


def line_bytes(
    height: Any, width: Any, scheme: Scheme, numerics: Numerics, longest_row: Any = np.inf
) -> Any:
    """What a task needs for the sides of its tile, however few entries the tile has.

    A row has offsets. A column has a place in the dense row and in one full row of output, unless
    the `longest_row` of the product is so short that it is hashed. If they are scaled, both have
    a table, for each panel that is mixed.
    """
    tables = (48 if numerics.query.metric == "dot" else 96) * (scheme.k_a + scheme.k_b)
    place = 2 * numerics.working.itemsize + 8
    used = np.minimum(width, np.maximum(CACHED_WIDTH, 4 * longest_row))
    return 12 * height + place * used + tables * numerics.scaled * (height + width)


@dataclasses.dataclass(frozen=True)
class Budget:
    lanes: int
    """Tasks that a worker runs at once."""
    blas_threads: int
    slab: int
    """Bytes of both operands that a task reads at a time."""
    streaming: int
    """What a task needs to stream slabs through."""
    room: int
    """What is left to a task for an accumulator, or for operands that it holds."""

    def worker_bytes(self, accumulator: Any) -> Any:
        return PROCESS_BYTES + self.lanes * (self.streaming + accumulator)


def budget_for(resources: Resources, read_overhead: int = 0, dense: bool = False) -> Budget:
    """Use every thread if the memory allows, and refuse if it does not allow even one."""
    usable, least = resources.memory - PROCESS_BYTES, _LEAST_TASK_BYTES + read_overhead
    if usable < least:
        chunks = f" and {format_bytes(read_overhead)} for the operands' chunks" * bool(
            read_overhead
        )
        raise BudgetError(
            f"A worker needs {format_bytes(PROCESS_BYTES + least)} and is allowed "
            f"{format_bytes(resources.memory)}: {format_bytes(PROCESS_BYTES)} for Python and its "
            f"libraries, {format_bytes(_LEAST_TASK_BYTES)} for the smallest task{chunks}. Raise "
            "memory (--memory) or the workers' limit"
            + (", or convert the operands to smaller chunks." if read_overhead else ".")
        )
    # Requests may dip into the margin below the worker's limit, rather than refuse a job.
    fixed = read_overhead + min(resources.buffers, usable - least)
    lanes = min(resources.threads, usable // (_LEAST_TASK_BYTES + fixed))
    free = usable // lanes - fixed - _FIXED_BYTES
    # BLAS wants a thousand rows at a time; the sparse loops want a slab that stays in the cache.
    slab = min((64 if dense else 16) * MIB, free // (2 * _SLAB_COPIES))
    streaming = _FIXED_BYTES + fixed + _SLAB_COPIES * slab
    return Budget(lanes, resources.threads // lanes, slab, streaming, usable // lanes - streaming)
