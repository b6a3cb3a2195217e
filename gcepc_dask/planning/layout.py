"""A product cut into rounds: everything that the job needs to know."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Iterator

import numpy as np

from ..coding.decoder import Accuracy
from ..coding.scheme import Scheme, mixes
from ..kernels.rules import prefers_dense
from .budget import HELD_COPIES
from .cuts import entries_within
from .numerics import Numerics
from .setting import Setting
from .workload import Workload


@dataclasses.dataclass(frozen=True)
class Layout:
    """Tile (i, j) of the product is panel i of A times panel j of B, summed over the bands.

    A *group* is k_a × k_b neighbouring tiles, and a round is one group over one band.
    """

    setting: Setting
    accuracy: Accuracy
    a_panels: list[range]
    b_panels: list[range]
    bands: list[range]
    retile: tuple[bool, bool]
    task_seconds: float
    sum_seconds: float
    pieces: int
    """The most that a round is divided into, for idle workers to share."""

    @property
    def load(self) -> Workload:
        return self.setting.load

    @property
    def scheme(self) -> Scheme:
        return self.setting.scheme

    @property
    def numerics(self) -> Numerics:
        return self.setting.numerics

    @property
    def symmetric(self) -> bool:
        return self.setting.symmetric

    @property
    def direct(self) -> bool:
        """Whether a response needs no decoding and no summing, and so is finished by its task."""
        return self.setting.undivided and len(self.bands) == 1

    @property
    def whole_rows(self) -> bool:
        return self.setting.whole_rows and self.direct

    @functools.cached_property
    def _counts(self) -> list[tuple[np.ndarray, np.ndarray]]:
        sides = (self.load.a, self.a_panels), (self.load.b, self.b_panels)
        return [entries_within(operand.profile.cols, panels) for operand, panels in sides]

    @functools.cached_property
    def _occupied(self) -> list[list[int]]:
        """The panels that have entries. Tiles of the others are zero, and are not written."""
        # The correlation with a column of zeros is NaN.
        always = self.load.query.centred and not self.load.query.selects
        sides = zip(self._counts, (self.a_panels, self.b_panels), strict=True)
        return [
            [i for i, panel in enumerate(panels) if panel and (always or most[i])]
            for (_, most), panels in sides
        ]

    def occupied(self, side: int) -> list[int]:
        return self._occupied[side]

    def occupied_panels(self, side: int) -> list[range]:
        """Those of A's panels, or with `side` 1 of B's, that have entries."""
        return [(self.a_panels, self.b_panels)[side][i] for i in self._occupied[side]]

    @property
    def tile_count(self) -> int:
        down, across = map(len, self._occupied if self.bands else ([], []))
        if self.load.query.top_k:
            return down * bool(across)
        return down * (down + 1) // 2 if self.symmetric else down * across

    @property
    def group_count(self) -> int:
        s, (down, across) = self.scheme, map(len, self._occupied if self.bands else ([], []))
        if self.whole_rows or self.symmetric:
            return -(-self.tile_count // (s.k_a * s.k_b))
        return -(-down // s.k_a) * -(-across // s.k_b)

    def tiles(self) -> Iterator[tuple[int, int]]:
        """Those of the answer. With `top_k`, each spans all columns, and is named by its first."""
        found = (tile for group in self.groups() for tile in group)
        return (x for x in found if not self.load.query.top_k or x[1] == self._occupied[1][0])

    def groups(self) -> Iterator[list[tuple[int, int]]]:
        """The tiles to compute, group by group."""
        down: dict[int, list[int]] = {}
        across: dict[int, list[int]] = {}
        for i in self._occupied[0] if self.bands else ():
            down.setdefault(i // self.scheme.k_a, []).append(i)
        for j in self._occupied[1][: 1 if self.whole_rows else None]:
            across.setdefault(j // self.scheme.k_b, []).append(j)
        # A tile on the diagonal is often half the work, so those come last and even the lanes out.
        for diagonal in False, True:
            for rows, cols in itertools.product(down.values(), across.values()):
                if (self.symmetric and rows[0] in cols) == diagonal:
                    tiles = [(i, j) for i in rows for j in cols if i <= j or not self.symmetric]
                    yield from [tiles] if tiles else ()

    def panels_of(self, i: int, j: int) -> tuple[list[range], list[range]]:
        """The panels that are mixed in the group of tile (i, j)."""
        k_a, k_b = self.scheme.k_a, self.scheme.k_b
        top, left = i - i % k_a, j - j % k_b
        return self.a_panels[top : top + k_a], self.b_panels[left : left + k_b]

    @functools.cached_property
    def _line_bytes(self) -> int:
        height, width = max(map(len, self.a_panels)), max(map(len, self.b_panels))
        return int(self.setting.line_bytes(height * (not self.setting.streams_a), width))

    @property
    def holds_shares(self) -> bool:
        """Whether shares are worth a node of their own, or are plain windows, read as needed."""
        sides = zip((self.load.a, self.load.b), self.retile, strict=True)
        turned = any(x.column_major and not again for x, again in sides)
        return mixes(self.scheme) or (turned and not self.setting.streams_a)

    @property
    def room(self) -> int:
        return int(self.setting.room(self._line_bytes, self.holds_shares))

    def _share_bytes(self, a_entries: float, b_entries: float) -> float:
        s, load = self.scheme, self.load
        a_bytes = a_entries * s.weight_a * load.a.entry_bytes
        return (a_bytes + b_entries * s.weight_b * load.b.entry_bytes + 32 * load.a.height) / s.k_p

    def accumulates_densely(self, i: int, j: int, held: float | None = None) -> bool:
        """Whether the group of tile (i, j) is summed in a dense array.

        `held` is what a sparse sum would take, if that is known.
        """
        load, s = self.load, self.scheme
        if not load.sparse or self.setting.method == "search":
            return not load.sparse
        cells = int(np.prod([max(map(len, panels)) for panels in self.panels_of(i, j)]))
        a_entries, b_entries = self._counts[0][0][i], self._counts[1][0][j]
        products = load.products * (a_entries / load.a.entries) * (b_entries / load.b.entries)
        products *= s.weight_a * s.weight_b / (s.k_p * len(self.bands))
        room = self.room if held is None else self.setting.whole_room(self.room)
        if held is None:
            held = HELD_COPIES * self._share_bytes(a_entries, b_entries) / len(self.bands)
        fits = cells * self.setting.cell_bytes <= self.room
        return fits and bool(prefers_dense(products, cells) or held > room)

    @property
    def worker_bytes(self) -> int:
        """The most memory that a worker takes, the process itself included."""
        shares = HELD_COPIES * self._share_bytes(*(most.max() for _, most in self._counts))
        cells = max(map(len, self.a_panels)) * max(map(len, self.b_panels))
        accumulator: float = cells * self.setting.cell_bytes
        if self.setting.method == "rows":
            accumulator = shares
        elif self.load.sparse:
            # A dense accumulator is chosen only if it has fewer cells than products, or is needed.
            weight = self.scheme.weight_a * self.scheme.weight_b
            fullest = (expected.max() / max(1, expected.sum()) for expected, _ in self._counts)
            products = self.load.products * weight * np.prod(list(fullest))
            accumulator = max(shares, min(accumulator, products * self.setting.cell_bytes))
        needed = min(accumulator, self.room) + min(shares, self.room) * self.holds_shares
        budget = self.setting.budget
        if self.load.query.selects or self.setting.method in ("join", "slabs") or any(self.retile):
            # These use what room there is, up to a few times the operands.
            operands = self._share_bytes(self.load.a.entries, self.load.b.entries)
            needed = max(needed, 8 * operands + 32 * self.load.answer_entries)
        return int(budget.worker_bytes(min(needed + self._line_bytes, budget.room)))
