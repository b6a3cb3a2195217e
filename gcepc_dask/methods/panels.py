"""A task reads a panel of each operand, slab by slab. This suits every job and every scheme."""

from __future__ import annotations

import functools

from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.memory import blocks

from ..coding.code import code_of
from ..planning.setting import Setting
from ..worker.panel_sums import ShareSums, UnspilledSums
from ..worker.shares import Share, shares_of
from ..worker.slabs import encode
from .method import Assignment, Method, Recipe


class Panels(Method):
    name = "panels"
    takes_bands = True
    selecting_sums: type[UnspilledSums] = UnspilledSums

    @classmethod
    def suits(cls, setting: Setting) -> bool:
        return True

    def recipe(self, assignment: Assignment) -> Recipe:
        return self.recipe_for(assignment, *self.operands.prepared(), self.layout.workload.gram)

    def is_dense(self, i: int, j: int) -> bool:
        """Whether the group of tile (i, j) is summed in a dense array."""
        memory, room = self.layout.memory_of(i, j), self.layout.room
        return bool(memory.is_dense(room, sparse_fits=memory.held <= room))

    def recipe_for(self, assignment: Assignment, a: Windowed, b: Windowed, gram: bool) -> Recipe:
        """With `gram`, the two are one matrix."""
        layout, shares = self.layout, self._shares(assignment, a, b)
        if assignment.is_final and layout.workload.query.selects:
            return self._selecting(assignment, shares, gram)
        dense = self.is_dense(assignment.i, assignment.j)
        sums = functools.partial(ShareSums, self.arithmetic, dense, self.scratch)
        if not layout.memory.holds_shares:
            # An unmixed share is a window of the store, and streaming it needs no node.
            return Recipe(functools.partial(sums, *shares), dense=dense)
        sizes = self.arithmetic.held_bytes // len(shares), self.arithmetic.slab_bytes
        return Recipe(sums, [functools.partial(encode, share, *sizes) for share in shares], dense)

    def _shares(self, assignment: Assignment, a: Windowed, b: Windowed) -> list[Share]:
        """a, b, a, b, …; or only a, if it is multiplied by itself."""
        code, (i, j, band, slot, _) = code_of(self.layout.scheme), assignment
        down, across = self.layout.panels_of(i, j)
        if self.layout.spans_panels:
            across = [b.whole[1]]
        left = shares_of(code, slot, "a", a, band, down)
        if a is b and down == across and not code.mixes:
            return left
        right = shares_of(code, slot, "b", b, band, across)
        return [share for pair in zip(left, right, strict=True) for share in pair]

    def _selecting(self, assignment: Assignment, shares: list[Share], gram: bool) -> Recipe:
        layout, i, j = self.layout, assignment.i, assignment.j
        first = layout.window(i, j)[1].start
        sums = functools.partial(
            self.selecting_sums,
            self.arithmetic,
            a=shares[0],
            b=shares[-1],
            gram=gram,
            dense_panels=[
                blocks.shift(layout.b_panels[panel], -first)
                for panel in layout.summed_panels(j)
                if self.is_dense(i, panel)
            ],
            dense_cells=max(1, layout.room // layout.setting.cell_bytes),
        )
        return Recipe(sums)
