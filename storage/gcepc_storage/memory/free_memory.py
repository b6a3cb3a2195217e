"""How much more memory this process can take, asked before a matrix is made dense."""

from __future__ import annotations

import psutil
from dask.utils import format_bytes

from . import allocation

# Asking takes longer than filling this much.
_SURELY_FREE = 16 * 2**20


def free_bytes() -> int:
    """Within the machine's memory, a container's or a batch job's limit, and this process's own."""
    process = psutil.Process()
    taken, free = process.memory_info(), [psutil.virtual_memory().available]
    free += [limit - taken.rss for limit in allocation.memory_limits()]
    if hasattr(process, "rlimit"):
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            free.append(limit - taken.vms)
    return max(0, min(free))


def require(size: int) -> None:
    """Raise `MemoryError` now, where the system would grant the pages and kill us later."""
    if size > _SURELY_FREE and size > (free := free_bytes()):
        raise MemoryError(f"it takes {format_bytes(size)}, and {format_bytes(free)} is free")
