"""The ways in which a product can be run, and all that is settled before its tiling."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np

from ..coding.scheme import Scheme, mixes
from .budget import Budget, line_bytes
from .numerics import Numerics
from .summation import Summation
from .workload import Workload

Method = Literal["panels", "rows", "slabs", "join", "search"]
"""How a task meets its operands.

- "panels": it reads a panel of each.
- "rows": A is stored by columns, which it streams past a panel of B that it holds.
- "slabs": the same for a dense B that is too large. It deals its part of A to B's slabs first.
- "join": an earlier stage has dealt it its panel of A, with only the rows of B that those meet.
- "search": as "panels", but it prunes what a selection cannot keep.
"""

# Squares of values within this factor of 1 neither overflow nor vanish.
_MODERATE = 1e100
# What a task that selects holds beside its operands, and a search beside that, as a factor.
_SELECTING_COPIES, _SEARCHING_COPIES = 1.4, 2.0


@dataclasses.dataclass(frozen=True)
class Setting:
    load: Workload
    scheme: Scheme
    responses: int
    """Tasks of each round that a healthy cluster computes."""
    numerics: Numerics
    budget: Budget
    workers: int
    symmetric: bool
    """Whether only tiles on and above the diagonal are computed."""
    summation: Summation = dataclasses.field(default_factory=Summation)
    method: Method = "panels"
    whole_rows: bool = False
    """Whether one task goes through all of B's panels, as `top_k` likes."""

    @property
    def undivided(self) -> bool:
        """Whether a response, in a layout of one band, is a whole tile."""
        return not mixes(self.scheme) and self.scheme.k_p == 1

    @property
    def streams_a(self) -> bool:
        """Whether A is read as it is stored, by columns."""
        return self.method in ("rows", "slabs")

    @property
    def cell_bytes(self) -> int:
        return self.summation.cell_bytes(self.numerics)

    def line_bytes(self, height: Any, width: Any) -> Any:
        longest = np.inf if mixes(self.scheme) else self.load.longest_row
        lines = line_bytes(height, width, self.scheme, self.numerics, longest)
        return lines + (16 * height + 48 * width) * (self.method == "search")

    def room(self, lines: Any, holds_shares: Any) -> Any:
        """Bytes for a task's accumulator; and as many again for its shares, if it holds them."""
        room = (self.budget.room - lines) / np.where(holds_shares, 2, 1)
        if self.method == "search":
            return room / _SEARCHING_COPIES
        return room / _SELECTING_COPIES if self.load.query.selects else room

    def whole_room(self, room: Any) -> Any:
        """What a sparse sum may take if it reads its operands at once, and so needs no slabs."""
        if self.method == "search":
            return room / 2
        return room if self.load.query.selects else room + 4 * self.budget.slab

    def variants(self, forced_tiles: bool) -> Iterator[Setting]:
        """This setting with each method that suits it."""
        load, query = self.load, self.load.query
        methods: list[Method] = ["panels"]
        if self.undivided:
            plain = not (self.numerics.scaled or query.selects or self.summation.rows_per_sum)
            methods += ["rows"] * (load.a.column_major and plain)
            methods += ["slabs"] * (load.a.column_major and plain and not load.b.sparse)
            methods += ["join"] * load.sparse
            methods += ["search"] * self._searchable()
        ranks = self.undivided and query.top_k is not None
        for method in methods:
            for whole_rows in ([True] if forced_tiles else [True, False]) if ranks else [False]:
                yield dataclasses.replace(self, method=method, whole_rows=whole_rows)

    def _searchable(self) -> bool:
        load, query, numerics = self.load, self.load.query, self.numerics
        has_floor = query.top_k is not None or (query.threshold or 0) > 0
        profiles = load.a.profile, load.b.profile
        moderate = all(x.smallest > 1 / _MODERATE and x.largest < _MODERATE for x in profiles)
        usable = numerics.finite and numerics.working == np.float64
        return load.sparse and has_floor and usable and (moderate or query.metric != "dot")
