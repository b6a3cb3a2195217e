"""A product cut into rounds: everything that the job needs to know."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Iterator

from ..coding.decoder import Accuracy
from ..coding.scheme import Scheme
from .cuts import Counts, entries_within
from .memory import Memory
from .model import Model
from .numerics import Numerics
from .setting import Setting
from .tiling import Task
from .workload import Workload


@dataclasses.dataclass(frozen=True)
class Layout:
    """Tile (i, j) of the product is panel i of A times panel j of B, summed over the bands.

    A *group* is k_a × k_b neighbouring tiles, and a round is one group over one band.
    """

    setting: Setting
    method: type[Model]
    accuracy: Accuracy
    a_panels: list[range]
    b_panels: list[range]
    bands: list[range]
    retiled: tuple[bool, bool]
    task_seconds: float
    sum_seconds: float
    pieces: int
    """The most that a round is divided into, for idle workers to share."""

    @property
    def workload(self) -> Workload:
        return self.setting.workload

    @property
    def scheme(self) -> Scheme:
        return self.setting.scheme

    @property
    def numerics(self) -> Numerics:
        return self.setting.numerics

    @property
    def mirrored(self) -> bool:
        """Whether the answer's lower tiles are the mirror images of its upper ones."""
        return self.setting.mirrored and not self.workload.query.top_k

    @property
    def both_ways(self) -> bool:
        """Whether each upper tile gives the candidates for `top_k` of its mirror image too."""
        return self.setting.mirrored and not self.mirrored

    @property
    def direct(self) -> bool:
        """Whether a response needs no decoding and no summing, and so is finished by its task."""
        return self.setting.undivided and len(self.bands) == 1

    @property
    def spans_panels(self) -> bool:
        return self.setting.spans_panels and self.direct

    @functools.cached_property
    def _counts(self) -> list[Counts]:
        sides = (self.workload.a, self.a_panels), (self.workload.b, self.b_panels)
        return [entries_within(operand.profile.cols, panels) for operand, panels in sides]

    @functools.cached_property
    def _occupied(self) -> list[list[int]]:
        """The panels that have entries. Tiles of the others are zero, and are not written."""
        query = self.workload.query
        # A column of zeros has distances, and correlations that are NaN.
        always = query.metric.is_distance or (query.metric.fills_zeros and not query.selects)
        sides = zip(self._counts, (self.a_panels, self.b_panels), strict=True)
        return [
            [i for i, panel in enumerate(panels) if panel and (always or counts.most[i])]
            for counts, panels in sides
        ]

    def occupied(self, side: int) -> list[int]:
        return self._occupied[side]

    def occupied_panels(self, side: int) -> list[range]:
        """Those of A's panels, or with `side` 1 of B's, that have entries."""
        return [(self.a_panels, self.b_panels)[side][i] for i in self._occupied[side]]

    @property
    def tile_count(self) -> int:
        down, across = map(len, self._occupied if self.bands else ([], []))
        if self.workload.query.top_k:
            return down * bool(across)
        return down * (down + 1) // 2 if self.mirrored else down * across

    @property
    def stored_cells(self) -> int:
        """Of the tiles that are written."""
        down, across = ([len(panel) for panel in self.occupied_panels(side)] for side in (0, 1))
        cells = sum(down) * sum(across) if self.bands else 0
        return (cells + sum(side**2 for side in down)) // 2 if self.mirrored and cells else cells

    @property
    def offset_bytes(self) -> int:
        """What the rows of a sparse answer's tiles take, even if they are empty."""
        rows = sum(map(len, self.occupied_panels(0))) if self.workload.sparse_answer else 0
        return 8 * rows * self.tile_count // max(1, len(self.occupied(0)))

    @property
    def group_count(self) -> int:
        s, (down, across) = self.scheme, map(len, self._occupied if self.bands else ([], []))
        if self.both_ways:
            return down * (down + 1) // 2
        if self.spans_panels or self.mirrored:
            return -(-self.tile_count // (s.k_a * s.k_b))
        return -(-down // s.k_a) * -(-across // s.k_b)

    def tiles(self) -> Iterator[tuple[int, int]]:
        """Those of the answer. With `top_k`, each spans all columns, and is named by its first."""
        if self.workload.query.top_k:
            return itertools.product(self._occupied[0] if self.bands else (), self._occupied[1][:1])
        return (tile for group in self.groups() for tile in group)

    def groups(self) -> Iterator[list[tuple[int, int]]]:
        """The tiles to compute, group by group."""
        down: dict[int, list[int]] = {}
        across: dict[int, list[int]] = {}
        for i in self._occupied[0] if self.bands else ():
            down.setdefault(i // self.scheme.k_a, []).append(i)
        for j in self._occupied[1][: 1 if self.spans_panels else None]:
            across.setdefault(j // self.scheme.k_b, []).append(j)
        upper = self.setting.mirrored
        # A tile on the diagonal is often half the work, so those come last and even the lanes out.
        for diagonal in False, True:
            for rows, cols in itertools.product(down.values(), across.values()):
                if (self.mirrored and rows[0] in cols) == diagonal:
                    tiles = [(i, j) for i in rows for j in cols if i <= j or not upper]
                    yield from [tiles] if tiles else ()

    def window(self, i: int, j: int) -> tuple[range, range]:
        """The rows and columns of the answer that the task for tile (i, j) finishes."""
        cols = range(self.workload.b.width) if self.spans_panels else self.b_panels[j]
        return self.a_panels[i], cols

    def summed_panels(self, j: int) -> list[int]:
        """The panels of B that it goes through."""
        return self.occupied(1) if self.spans_panels else [j]

    def panels_of(self, i: int, j: int) -> tuple[list[range], list[range]]:
        """The panels that are mixed in the group of tile (i, j)."""
        k_a, k_b = self.scheme.k_a, self.scheme.k_b
        top, left = i - i % k_a, j - j % k_b
        return self.a_panels[top : top + k_a], self.b_panels[left : left + k_b]

    def _memory(self, height: int, width: int, a_entries: float, b_entries: float) -> Memory:
        task = Task(self.setting, height, width, a_entries, b_entries, max(1, len(self.bands)))
        return self.method.memory_model(task, self.retiled)

    @functools.cached_property
    def memory(self) -> Memory:
        """Of a task that no other exceeds."""
        height, width = max(map(len, self.a_panels)), max(map(len, self.b_panels))
        return self._memory(height, width, *(float(x.most.max()) for x in self._counts))

    def memory_of(self, i: int, j: int) -> Memory:
        """Of a task for the group of tile (i, j)."""
        height, width = (max(map(len, panels)) for panels in self.panels_of(i, j))
        return self._memory(height, width, self._counts[0].expected[i], self._counts[1].expected[j])

    @property
    def room(self) -> int:
        """For the accumulator of any task."""
        return int(self.memory.room)
