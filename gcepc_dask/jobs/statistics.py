"""The stage that measures the columns for a metric: their counts, means and spreads."""

from __future__ import annotations

import dataclasses
import functools

from gcepc_storage import blocks
from gcepc_storage.profile import Profile
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.store.tile import Tile
from gcepc_storage.windowed import Windowed

from ..cluster.driver import Driver
from ..kernels.metrics import TABLE_WIDTH
from ..kernels.moments import Moments
from ..planning.budget import Budget
from ..worker import survey_tasks
from . import prepare

_COLUMN_BYTES = 8 * Moments.FIELDS
# Each band of rows writes the moments of all columns, so a wide matrix gets fewer bands.
_MOST_BYTES = 256 * 2**20


@dataclasses.dataclass(frozen=True)
class Statistics:
    """The moments of a matrix's columns, in parts that lie in `folder`."""

    matrix: Windowed
    """With its profile known."""
    parts: list[StoredMatrix]
    folder: TileFolder

    @classmethod
    def measure(
        cls, driver: Driver, matrix: Windowed, folder: TileFolder, budget: Budget
    ) -> Statistics:
        """In one pass, which also gives the profile if that is not known."""
        width, widest = matrix.shape[1], max(1, budget.room // _COLUMN_BYTES)
        count = prepare.task_count(driver, budget)
        if not matrix.column_major:
            count = max(1, min(count, _MOST_BYTES // (_COLUMN_BYTES * max(1, width))))
        profiling = matrix.known_profile is None and width <= widest
        profile, parts = Profile.empty(matrix.shape), []

        def take(result: tuple[Tile, Profile | None]) -> None:
            shape = width, Moments.FIELDS
            parts.append(StoredMatrix(folder.location, shape, "float64", False, [result[0]]))
            if result[1]:
                profile.merge(result[1])

        task = functools.partial(
            survey_tasks.store_moments, slab=budget.slab // 2, folder=folder, profiling=profiling
        )
        work = [
            functools.partial(task, matrix.crop(rows, cols), rows, cols)
            for rows, window in prepare.windows(matrix, count)
            for cols in blocks.steps(window, widest)
        ]
        driver.map("moments", work, take)
        if profiling:
            matrix = matrix.replace(known_profile=profile)
        return cls(prepare.profiled(driver, matrix, budget), parts, folder)

    def table(self, driver: Driver, metric: str, mixed: bool) -> StoredMatrix:
        """What `kernels.metrics.Columns` reads: a row for each column."""
        (height, width), tiles = self.matrix.shape, list[Tile]()
        task = functools.partial(
            survey_tasks.store_table, metric, height=height, mixed=mixed, folder=self.folder
        )
        work = [
            functools.partial(task, [p for p in self.parts if p.tiles_in(cols, p.whole[1])], cols)
            for cols in blocks.steps(range(width), 2**19)
        ]
        driver.map("moments", work, tiles.append)
        return StoredMatrix(self.folder.location, (width, TABLE_WIDTH), "float64", False, tiles)
