"""The interface of a method. What the planner asks of it is in `planning/model.py`."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import ClassVar, NamedTuple

from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix

from ..metrics.table import ColumnTable
from ..planning.budget import HELD_COPIES
from ..planning.layout import Layout
from ..planning.model import Model
from ..stages.retiling import retile
from ..stages.workers import Workers
from ..worker.shares import Held, Share
from ..worker.slabs import Arithmetic
from ..worker.sums import Sums


@dataclasses.dataclass(frozen=True)
class Operands:
    """A and B of AᵀB, where the workers can read them."""

    a: Windowed
    b: Windowed
    tables: Sequence[ColumnTable] = ()
    """One for each, if their columns are scaled."""

    def prepared(self) -> tuple[Windowed, Windowed]:
        """As they are multiplied."""
        if not self.tables:
            return self.a, self.b
        a = self.tables[0].prepared(self.a)
        return a, a if self.a is self.b else self.tables[1].prepared(self.b)


class Assignment(NamedTuple):
    """One slot of the round over `band` for the group of tile (i, j)."""

    i: int
    j: int
    band: range
    slot: int
    is_final: bool
    """Whether its response is all of the tile's sum, which the same task then finishes."""


class Recipe(NamedTuple):
    sums: Callable[..., Sums]
    """Takes the shares that the next field builds."""
    encodings: Sequence[Callable[[], Share | Held]] = ()
    """Each becomes a Dask node of its own."""
    dense: bool = True
    """Whether a response that is not final is."""


class Method(Model):
    """An object serves one product. It lives on the client, and its recipes go to the workers."""

    gives_entries: ClassVar[bool] = False
    """Whether its tasks finish their sums themselves, so that the metric has nothing left to do."""

    lists_cells: ClassVar[bool] = False
    """Whether its sums are sparse, with a stored entry for each wanted pair, even if it is 0."""

    def __init__(self, layout: Layout, operands: Operands, scratch: TileFolder) -> None:
        self.layout, self.operands, self.scratch = layout, operands, scratch
        setting = layout.setting
        self.arithmetic = Arithmetic(
            working=setting.numerics.working,
            finite=setting.numerics.finite,
            summation=setting.summation,
            blas_threads=setting.budget.blas_threads,
            slab_bytes=setting.budget.slab,
            held_bytes=int(layout.room / HELD_COPIES),
            at_once_room=int(layout.memory.at_once_room(layout.room)),
        )

    def prepare(self, workers: Workers, tiles: Iterable[tuple[int, int]]) -> None:
        """Run the stages that the tasks for `tiles` need first."""
        self.retile(workers, [self.layout.occupied_panels(side) for side in (0, 1)])

    def retile(self, workers: Workers, panels: Sequence[Sequence[range]]) -> None:
        """Copy the operands that the planner wants copied, into these panels of each."""
        (a, b), (copy_a, copy_b) = (self.operands.a, self.operands.b), self.layout.retiled
        if copy_a:
            a = retile(workers, a, panels[0], self.scratch)
        if copy_a and copy_b and self.layout.workload.gram and panels[0] == panels[1]:
            b = a
        elif copy_b:
            b = retile(workers, b, panels[1], self.scratch)
        self.operands = dataclasses.replace(self.operands, a=a, b=b)

    @abc.abstractmethod
    def recipe(self, assignment: Assignment) -> Recipe:
        """The sums of the window that `Layout.window` gives for the tile."""

    def spent(self, i: int) -> list[StoredMatrix]:
        """Called when a tile of A's panel i is summed. Gives what no task will read any more."""
        return []
