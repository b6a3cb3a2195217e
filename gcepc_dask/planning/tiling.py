"""A product in m × n tiles and so many bands, and one of its tasks, in figures.

The figures may be arrays, so that many tilings are weighed at once.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np

from ..coding.scheme import mixes
from .setting import Setting


def filled(entries: Any, cells: Any) -> Any:
    """The cells that so many entries hit, if they fall at random."""
    return -cells * np.expm1(-entries / np.maximum(cells, 1e-300))


@dataclasses.dataclass(frozen=True)
class Task:
    """One slot of a round, for a tile whose two panels hold so many entries."""

    setting: Setting
    height: Any
    width: Any
    a_entries: Any
    b_entries: Any
    bands: Any

    @property
    def cells(self) -> Any:
        return self.height * self.width

    @property
    def parts(self) -> Any:
        """Of the inner dimension, of which the task multiplies one."""
        return self.bands * self.setting.scheme.k_p

    @functools.cached_property
    def rows(self) -> Any:
        return np.maximum(1e-9, self.setting.workload.a.height / self.parts)

    @functools.cached_property
    def entries_read(self) -> tuple[Any, Any]:
        scheme = self.setting.scheme
        return (
            self.a_entries * scheme.weight_a / self.parts,
            self.b_entries * scheme.weight_b / self.parts,
        )

    @functools.cached_property
    def share_entries(self) -> tuple[Any, Any]:
        """Mixing adds its blocks' patterns, up to a full block."""
        if not mixes(self.setting.scheme):
            return self.entries_read
        operands = self.setting.workload.a, self.setting.workload.b
        sides = zip(operands, self.entries_read, (self.height, self.width), strict=True)
        a, b = (
            filled(read, self.rows * lines) if operand.sparse else self.rows * lines
            for operand, read, lines in sides
        )
        return a, b

    @functools.cached_property
    def products(self) -> Any:
        workload, scheme = self.setting.workload, self.setting.scheme
        of_a = self.a_entries / max(1, workload.a.entries)
        of_b = self.b_entries / max(1, workload.b.entries)
        plain = workload.products * of_a * of_b / self.parts
        if not mixes(scheme):
            return plain
        (a, b), (read_a, read_b) = self.share_entries, self.entries_read
        return plain * a * scheme.weight_a * b * scheme.weight_b / np.maximum(read_a * read_b, 1e-9)


class Tiling:
    def __init__(self, setting: Setting, m: Any, n: Any, bands: Any) -> None:
        m, n, bands = (np.asarray(x, float) for x in np.broadcast_arrays(m, n, bands))
        a, b, scheme = setting.workload.a, setting.workload.b, setting.scheme
        self.setting, self.m, self.n, self.bands = setting, m, n, bands
        height, width = np.ceil(max(1, a.width) / m), np.ceil(max(1, b.width) / n)
        self.task = Task(setting, height, width, a.entries / m, b.entries / n, bands)
        """The mean one."""
        upper = np.minimum(1, (m + max(scheme.k_a, scheme.k_b)) / (2 * m))
        self.computed = upper if setting.mirrored else np.ones_like(m)
        """The part of the tiles that is computed."""
        self.tiles = m * n * self.computed
        self.tasks = self.tiles / (scheme.k_a * scheme.k_b) * bands * setting.responses
        self.dask_tasks = self.tasks / (n if setting.spans_panels else 1)
        """One of them may go through a whole row of tiles."""
        self.direct = (bands == 1) & setting.undivided
        """Whether a response is its tile."""
        self.on_diagonal = 2 / (m + 1) * (setting.mirrored and not mixes(scheme))
        """The part of the tasks that read one operand, and sum half of a dense accumulator."""
