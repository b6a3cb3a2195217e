"""The part of the machine that a container or a batch system has given this process.

Dask reads only the topmost control group, which is a container's. A batch job's lies further down,
and SLURM may use none, and only say what it gave.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from dask.system import CPU_COUNT

_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def cpus() -> int:
    return int(min([CPU_COUNT, *_slurm("CPUS_ON_NODE")]))


def memory_limits() -> list[int]:
    """In bytes."""
    for_cpus = [each * count for each in _slurm("MEM_PER_CPU") for count in _slurm("CPUS_ON_NODE")]
    limits = [mebibytes * 2**20 for mebibytes in _slurm("MEM_PER_NODE") or for_cpus]
    for file in _limit_files():
        # A group without a limit says "max".
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    return limits


def _slurm(name: str) -> list[int]:
    """The figure, if there is one. 0 stands for all that the node has."""
    text = os.environ.get(f"SLURM_{name}", "")
    return [int(text)] if text.isdecimal() and int(text) else []


def _limit_files() -> Iterator[Path]:
    """Of this process's control group and those above it, in either version of them."""
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        group = Path(path.lstrip("/"))
        for folder in group, *group.parents:
            if not controllers:
                yield _GROUPS / folder / "memory.max"
            elif "memory" in controllers.split(","):
                yield _GROUPS / "memory" / folder / "memory.limit_in_bytes"
