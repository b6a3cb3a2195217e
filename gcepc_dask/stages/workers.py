"""What every stage has to work with."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.memory import blocks
from gcepc_storage.views.transposed import Transposed

from ..planning import cuts
from ..planning.budget import Budget, budget_for
from ..planning.workload import Resources

LEAST_TASK_BYTES = 32 * 2**20
_LEAST_TASK_ROWS = 256


class Mapper(Protocol):
    def __call__(
        self, stage: str, tasks: Sequence[Callable[[], Any]], take: Callable[[Any], None]
    ) -> None:
        """Run the tasks of a stage, and hand each result to `take`."""


@dataclasses.dataclass(frozen=True)
class Workers:
    """Those of a cluster, or this thread alone."""

    map: Mapper
    task_count: int
    """How many tasks a stage is best cut into."""
    budget: Budget


class Progress(Protocol):
    """Is told how a stage goes."""

    steps_done: int

    def begin_stage(self, stage: str, steps: int = 0) -> None: ...

    def show(self) -> None: ...


def this_thread(progress: Progress) -> Workers:
    def map_here(
        stage: str, tasks: Sequence[Callable[[], Any]], take: Callable[[Any], None]
    ) -> None:
        progress.begin_stage(stage, len(tasks))
        for task in tasks:
            take(task())
            progress.steps_done += 1
            progress.show()

    return Workers(map_here, 1, budget_for(Resources(workers=1, threads=1, memory=2**30)))


def windows(matrix: Windowed, parts: int) -> list[tuple[range, range]]:
    """A matrix in at most `parts` windows that are cheap to read."""
    if isinstance(matrix, Transposed):
        return [(rows, cols) for cols, rows in windows(matrix.transposed(), parts)]
    return bands(matrix, parts)


def bands(matrix: Windowed, parts: int) -> list[tuple[range, range]]:
    """The same, with every window across all the columns."""
    rows, cols = matrix.whole
    if matrix.known_profile:
        profile = matrix.known_profile
        size = profile.entries * blocks.entry_bytes(matrix.dtype, matrix.sparse)
        found = cuts.balanced([profile.rows], max(1, min(parts, size // LEAST_TASK_BYTES)))
    else:
        tall = len(rows) // max(_LEAST_TASK_ROWS, matrix.grain[0])
        found = blocks.split(rows, max(1, min(parts, tall)))
    return [(band, cols) for band in found if band]
