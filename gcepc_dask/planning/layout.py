"""A product cut into rounds: everything that the job needs to know."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from ..coding.decoder import Accuracy
from ..coding.scheme import Scheme
from ..kernels.rules import prefers_dense
from .budget import HELD_COPIES, Budget, line_bytes
from .cuts import entries_within
from .numerics import Numerics
from .workload import Workload


@dataclasses.dataclass(frozen=True)
class Layout:
    """Tile (i, j) of the product is panel i of A times panel j of B, summed over the bands.

    A *group* is k_a × k_b neighbouring tiles, and a round is one group over one band.
    """

    load: Workload
    scheme: Scheme
    numerics: Numerics
    budget: Budget
    accuracy: Accuracy
    run: int
    """Rows of dense operands in one BLAS call."""
    a_panels: list[range]
    b_panels: list[range]
    bands: list[range]
    symmetric: bool
    """Whether only tiles on and above the diagonal are computed."""
    retile: tuple[bool, bool]
    task_seconds: float
    sum_seconds: float

    @functools.cached_property
    def _counts(self) -> list[tuple[np.ndarray, np.ndarray]]:
        sides = (self.load.a, self.a_panels), (self.load.b, self.b_panels)
        return [entries_within(operand.profile.cols, panels) for operand, panels in sides]

    @functools.cached_property
    def _occupied(self) -> list[list[int]]:
        """The panels that have entries. Tiles of the others are zero, and are not written."""
        return [np.flatnonzero(most).tolist() for _, most in self._counts]

    def occupied_panels(self, side: int) -> list[range]:
        """Those of A's panels, or with `side` 1 of B's, that have entries."""
        return [(self.a_panels, self.b_panels)[side][i] for i in self._occupied[side]]

    @property
    def tile_count(self) -> int:
        down, across = map(len, self._occupied if self.bands else ([], []))
        return down * (down + 1) // 2 if self.symmetric else down * across

    def groups(self) -> Iterator[list[tuple[int, int]]]:
        """The tiles to compute, group by group."""
        down: dict[int, list[int]] = {}
        across: dict[int, list[int]] = {}
        for i in self._occupied[0] if self.bands else ():
            down.setdefault(i // self.scheme.k_a, []).append(i)
        for j in self._occupied[1]:
            across.setdefault(j // self.scheme.k_b, []).append(j)
        for rows in down.values():
            for cols in across.values():
                if tiles := [(i, j) for i in rows for j in cols if i <= j or not self.symmetric]:
                    yield tiles

    def panels_of(self, i: int, j: int) -> tuple[list[range], list[range]]:
        """The panels that are mixed in the group of tile (i, j)."""
        k_a, k_b = self.scheme.k_a, self.scheme.k_b
        top, left = i - i % k_a, j - j % k_b
        return self.a_panels[top : top + k_a], self.b_panels[left : left + k_b]

    @functools.cached_property
    def _line_bytes(self) -> int:
        height, width = max(map(len, self.a_panels)), max(map(len, self.b_panels))
        return int(line_bytes(height, width, self.scheme, self.numerics))

    @property
    def holds_shares(self) -> bool:
        """Whether shares are worth a node of their own, or are plain windows, read as needed."""
        sides = zip((self.load.a, self.load.b), self.retile, strict=True)
        return self.numerics.scaled or any(x.column_major and not again for x, again in sides)

    @property
    def room(self) -> int:
        """Bytes for a task's accumulator; and as many again for its shares, if it holds them."""
        return (self.budget.room - self._line_bytes) // (2 if self.holds_shares else 1)

    def _share_bytes(self, a_entries: float, b_entries: float) -> float:
        s, load = self.scheme, self.load
        a_bytes = a_entries * s.weight_a * load.a.entry_bytes
        return (a_bytes + b_entries * s.weight_b * load.b.entry_bytes + 32 * load.a.height) / s.k_p

    def accumulates_densely(self, i: int, j: int) -> bool:
        """Whether the group of tile (i, j) is summed in a dense array."""
        load, s = self.load, self.scheme
        if not load.sparse:
            return True
        cells = int(np.prod([max(map(len, panels)) for panels in self.panels_of(i, j)]))
        a_entries, b_entries = self._counts[0][0][i], self._counts[1][0][j]
        products = load.products * (a_entries / load.a.entries) * (b_entries / load.b.entries)
        products *= s.weight_a * s.weight_b / (s.k_p * len(self.bands))
        held = HELD_COPIES * self._share_bytes(a_entries, b_entries) / len(self.bands)
        fits = cells * self.numerics.working.itemsize <= self.room
        return fits and bool(prefers_dense(products, cells) or held > self.room)

    @property
    def worker_bytes(self) -> int:
        """The most memory that a worker takes, the process itself included."""
        shares = HELD_COPIES * self._share_bytes(*(most.max() for _, most in self._counts))
        cells = max(map(len, self.a_panels)) * max(map(len, self.b_panels))
        accumulator: float = cells * self.numerics.working.itemsize
        if self.load.sparse:
            # A dense accumulator is chosen only if it has fewer cells than products, or is needed.
            weight = self.scheme.weight_a * self.scheme.weight_b
            fullest = (expected.max() / max(1, expected.sum()) for expected, _ in self._counts)
            products = self.load.products * weight * np.prod(list(fullest))
            accumulator = max(shares, min(accumulator, products * self.numerics.working.itemsize))
        needed = min(accumulator, self.room) + min(shares, self.room) * self.holds_shares
        needed += self._line_bytes
        return int(self.budget.worker_bytes(needed))
