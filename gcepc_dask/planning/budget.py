"""How a worker's memory is divided among its tasks, and within one."""

from __future__ import annotations

import dataclasses
from typing import Any

from dask.utils import format_bytes

from gcepc_storage.errors import BudgetError

from .workload import Resources

MIB = 2**20

PROCESS_BYTES = 240 * MIB
"""A worker at rest with Dask, SciPy, Numba and our kernels loaded."""

# Strips of output and their copies, chunk buffers, the offsets of a scan, and BLAS's own buffers.
_FIXED_BYTES = 32 * MIB
# A slab, the one before it, and the copies made while it is joined, cast, mixed and sorted.
_SLAB_COPIES = 5
_LEAST_TASK_BYTES = 48 * MIB

HELD_COPIES = 2.6
"""Operands that a sparse sum holds, and the copies made to stack them and sort one by column."""


def at_once_bytes(a: Any, b: Any) -> Any:
    """The same for operands of so many bytes that are read at once: only A is copied."""
    return 2.4 * a + b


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
