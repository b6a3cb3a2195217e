"""Where each tile's task finds its operands, once the stages before the products have run."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable

import numpy as np

from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.windowed import Windowed

from ...cluster.driver import Driver
from ...coding.scheme import mixes
from ...planning.layout import Layout
from ...worker.shuffle_tasks import Spill, bucket_of
from .. import prepare
from ..factors import Factors
from ..statistics import Statistics


@dataclasses.dataclass(frozen=True)
class Sources:
    matrices: tuple[Windowed, Windowed]
    tables: tuple[Windowed, Windowed] | None
    """Of the columns of both, if they are scaled."""
    spills: list[Spill] | None = None
    """The buckets of a join, which are for the panels between `edges`."""
    edges: np.ndarray | None = None

    def _bucket(self, panel: range) -> int:
        assert self.edges is not None
        return int(np.searchsorted(self.edges, panel.start))

    def spent(self, panel: range, awaited: Iterable[range]) -> list[StoredMatrix]:
        """The spills that hold a part of a panel's bucket, and none for the `awaited` panels."""
        own, others = self._bucket(panel), [self._bucket(other) for other in awaited]
        return [
            matrix
            for spill in self.spills or ()
            if spill.counts[own, 0] and not spill.counts[others, 0].any()
            for matrix in spill.matrices
        ]

    def buckets(self, panel: range) -> tuple[Windowed, Windowed] | None:
        """A panel's own copy of both operands; None if none of their entries meet."""
        a, b = (bucket_of(self.spills or (), self._bucket(panel), which) for which in (0, 1))
        return (a, b) if a and b else None


def sources_for(
    driver: Driver,
    factors: Factors,
    statistics: list[Statistics],
    layout: Layout,
    scratch: TileFolder,
) -> Sources:
    setting, matrices = layout.setting, list(factors.sides)
    budget, joins = setting.budget, setting.method == "join"
    panels = [layout.occupied_panels(side) for side in (0, 1)]
    copied = [[matrix.whole[1]] for matrix in matrices] if joins else panels
    same = layout.load.gram and copied[0] == copied[1]
    for side in 0, 1:
        if layout.retile[side] and side and same and layout.retile[0]:
            matrices[1] = matrices[0]
        elif layout.retile[side]:
            matrices[side] = prepare.retile(driver, matrices[side], copied[side], scratch, budget)
    tables = [x.table(driver, layout.load.query.metric, mixes(layout.scheme)) for x in statistics]
    if layout.numerics.scaled and not tables:
        sides = list(zip(matrices, panels, strict=True))[: 1 if layout.load.gram else 2]
        tables = [prepare.norms(driver, *side, scratch, budget) for side in sides]
    sources = Sources((matrices[0], matrices[1]), (tables[0], tables[-1]) if tables else None)
    if not joins:
        return sources
    edges = prepare.edges_of(layout.a_panels, layout.load.a.width)
    spills = prepare.join(driver, *sources.matrices, edges, scratch, budget)
    for copy, retiled in zip(matrices, layout.retile, strict=True):
        for tile in copy.tiles if retiled and isinstance(copy, StoredMatrix) else ():
            scratch.discard(tile.name)
    return dataclasses.replace(sources, spills=spills, edges=edges)
