"""The stages before the products: staging, profiling, re-tiling, and column norms."""

from __future__ import annotations

import functools
from collections.abc import Sequence

from gcepc_storage import blocks
from gcepc_storage.matrix import Matrix, Windowed
from gcepc_storage.profile import Profile
from gcepc_storage.store.copying import write_tiles
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.store.tile import Tile

from ..cluster.driver import Driver
from ..planning import cuts
from ..planning.budget import Budget
from ..worker import tasks

# Enough tasks that a stalled one is a small part of the stage, each still worth its overhead.
_TASKS_PER_LANE = 4
_LEAST_TASK_BYTES = 32 * 2**20
_LEAST_TASK_ROWS = 256


def in_place(matrix: Matrix) -> bool:
    """Whether the workers can read a matrix where it is."""
    return isinstance(matrix, Windowed) and matrix.shared


def stage(driver: Driver, matrix: Matrix, folder: TileFolder) -> Windowed:
    """The matrix in a form that the workers can read by windows."""
    if isinstance(matrix, Windowed) and matrix.shared:
        return matrix
    driver.record.begin_stage("staging")
    if hasattr(matrix, "tile_tasks"):
        from .dask_input import stage_dask_array

        return stage_dask_array(driver, matrix, folder)
    return write_tiles(matrix, folder)


def windows(matrix: Windowed, parts: int) -> list[tuple[range, range]]:
    """A matrix in at most `parts` windows that are cheap to read."""
    if matrix.column_major and not isinstance(matrix, StoredMatrix):
        return [(rows, cols) for cols, rows in windows(matrix.transposed(), parts)]
    rows, cols = matrix.whole
    if matrix.known_profile:
        profile = matrix.known_profile
        size = profile.entries * blocks.entry_bytes(matrix.dtype, matrix.sparse)
        bands = cuts.balanced([profile.rows], max(1, min(parts, size // _LEAST_TASK_BYTES)))
    else:
        tall = len(rows) // max(_LEAST_TASK_ROWS, matrix.grain[0])
        bands = blocks.split(rows, max(1, min(parts, tall)))
    return [(band, cols) for band in bands if band]


def task_count(driver: Driver, budget: Budget) -> int:
    return _TASKS_PER_LANE * budget.lanes * max(1, len(driver.membership.workers))


def profiled(driver: Driver, matrix: Windowed, budget: Budget) -> Windowed:
    """The matrix with its profile known, which the workers measure unless it is stored."""
    if matrix.known_profile:
        return matrix
    total = Profile.empty(matrix.shape)
    work = [
        functools.partial(tasks.measure, matrix.crop(*window), *window, budget.slab // 2)
        for window in windows(matrix, task_count(driver, budget))
    ]
    driver.map("profile", work, total.merge)
    # On a copy, since the source may change while the user keeps the matrix.
    return matrix.replace(known_profile=total)


def retile(
    driver: Driver, matrix: Windowed, panels: Sequence[range], folder: TileFolder, budget: Budget
) -> StoredMatrix:
    """A copy of the matrix whose panels can be read each on its own, by rows."""
    tiles: list[Tile] = []
    # Each piece becomes a tile for every panel, so pieces are as large as the memory allows.
    piece = min(budget.slab + budget.room // 5, 256 * 2**20)
    work = [
        functools.partial(tasks.retile, matrix.crop(*window), *window, panels, folder, piece)
        for window in windows(matrix, task_count(driver, budget))
    ]
    driver.map("retile", work, tiles.extend)
    return StoredMatrix(folder.location, matrix.shape, matrix.dtype, matrix.sparse, tiles)


def norms(
    driver: Driver, matrix: Windowed, panels: Sequence[range], folder: TileFolder, budget: Budget
) -> StoredMatrix:
    """The columns' norms, stored as a matrix with one row for each column."""
    tiles: list[Tile] = []
    work = [
        functools.partial(tasks.store_norms, crop, panel, budget.slab // 2, folder)
        for panel in panels
        if panel and (crop := matrix.crop(matrix.whole[0], panel))
    ]
    driver.map("norms", work, tiles.append)
    return StoredMatrix(folder.location, (matrix.shape[1], 2), "float64", False, tiles)
