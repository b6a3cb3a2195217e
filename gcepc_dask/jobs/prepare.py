"""The stages before the products: staging, profiling, re-tiling, and column norms."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np

from gcepc_storage import blocks
from gcepc_storage.matrix import Matrix, TransposedSource
from gcepc_storage.profile import Profile
from gcepc_storage.store.copying import write_tiles
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.store.tile import Tile
from gcepc_storage.windowed import Transposed, Windowed

from ..cluster.driver import Driver
from ..kernels.buckets import TALLEST_BAND
from ..planning import cuts
from ..planning.budget import Budget
from ..worker import shuffle_tasks, survey_tasks
from ..worker.shares import Share
from ..worker.shuffle_tasks import Spill, bucket_of

# Enough tasks that a stalled one is a small part of the stage, each still worth its overhead.
_TASKS_PER_LANE = 4
_LEAST_TASK_BYTES = 32 * 2**20
_LEAST_TASK_ROWS = 256
# Dealing and sorting more at a time would only leave the cache further behind.
_LARGEST_SORT = 256 * 2**20


def in_place(matrix: Matrix) -> bool:
    """Whether the workers can read a matrix where it is."""
    return isinstance(matrix, Windowed) and matrix.shared


def stage(driver: Driver, matrix: Matrix, folder: TileFolder) -> Windowed:
    """The matrix in a form that the workers can read by windows."""
    if isinstance(matrix, Windowed) and matrix.shared:
        return matrix
    if isinstance(matrix, Transposed | TransposedSource):
        return stage(driver, matrix.base, folder).transposed()
    driver.record.begin_stage("staging")
    if hasattr(matrix, "tile_tasks"):
        from .dask_input import stage_dask_array

        return stage_dask_array(driver, matrix, folder)
    return write_tiles(matrix, folder)


def windows(matrix: Windowed, parts: int) -> list[tuple[range, range]]:
    """A matrix in at most `parts` windows that are cheap to read."""
    if matrix.column_major and isinstance(matrix, Transposed):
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
        functools.partial(survey_tasks.measure, matrix.crop(*window), *window, budget.slab // 2)
        for window in windows(matrix, task_count(driver, budget))
    ]
    driver.map("profile", work, total.merge)
    # On a copy, since the source may change while the user keeps the matrix.
    return matrix.replace(known_profile=total)


def retile(
    driver: Driver, matrix: Windowed, panels: Sequence[range], folder: TileFolder, budget: Budget
) -> StoredMatrix:
    """A copy of the matrix whose panels can be read each on its own, by rows."""
    if matrix.column_major:
        return _transpose(driver, matrix, panels, folder, budget)
    tiles: list[Tile] = []
    # Each piece becomes a tile for every panel, so pieces are as large as the memory allows.
    piece = min(budget.slab + budget.room // 5, 256 * 2**20)
    work = [
        functools.partial(
            shuffle_tasks.retile, matrix.crop(*window), *window, panels, folder, piece
        )
        for window in windows(matrix, task_count(driver, budget))
    ]
    driver.map("retile", work, tiles.extend)
    return StoredMatrix(
        folder.location, matrix.shape, matrix.dtype, matrix.sparse, tiles, matrix.known_profile
    )


def edges_of(panels: Sequence[range], length: int) -> np.ndarray:
    """Of the panels, and of the gaps that they leave in an axis."""
    return np.unique([0, length, *(end for x in panels for end in (x.start, x.stop))])


def _transpose(
    driver: Driver, matrix: Windowed, panels: Sequence[range], folder: TileFolder, budget: Budget
) -> StoredMatrix:
    """`retile` for what is stored by columns, in two passes whatever the number of panels."""
    profile, across = matrix.profile(), edges_of(panels, matrix.shape[1])
    limit = min(budget.room + 2 * budget.slab, _LARGEST_SORT)
    size = profile.entries * shuffle_tasks.SORTING_BYTES + 4 * len(across) * matrix.shape[0]
    count = max(
        -(-size * 5 // (4 * limit)), min(task_count(driver, budget), size // _LEAST_TASK_BYTES)
    )
    bands = cuts.capped(cuts.balanced([profile.rows], max(1, count)), TALLEST_BAND)
    down = edges_of(bands, matrix.shape[0])
    spills: list[Spill] = []
    work = [
        functools.partial(
            shuffle_tasks.deal_by_bands, matrix.crop(*w), *w, down, folder, limit // 4
        )
        for w in windows(matrix, task_count(driver, budget))
    ]
    driver.map("retile", work, spills.extend)
    tiles: list[Tile] = []
    sorts = [
        functools.partial(shuffle_tasks.sort_band, bucket, band, across, folder, limit)
        for number, band in enumerate(blocks.spans(down))
        if (bucket := bucket_of(spills, number))
    ]
    driver.map("retile", sorts, tiles.extend)
    for spill in spills:
        spill.discard(folder)
    return StoredMatrix(folder.location, matrix.shape, matrix.dtype, True, tiles, profile)


def join(
    driver: Driver, a: Windowed, b: Windowed, edges: np.ndarray, folder: TileFolder, budget: Budget
) -> list[Spill]:
    """For each panel of `a`, between `edges`: its entries, and the rows of `b` that they meet."""
    limit = min(budget.room // 2 + budget.slab, _LARGEST_SORT // 2)

    def task(rows: range) -> Callable[[], list[Spill]]:
        left, right = (Share.window(x.crop(rows, x.whole[1])).rows(rows) for x in (a, b))
        pair = left, left if a is b else right
        return functools.partial(shuffle_tasks.join, *pair, edges, folder, limit // 3, limit)

    found: list[Spill] = []
    parts = task_count(driver, budget)
    driver.map("join", [task(rows) for rows, _ in windows(a, parts)], found.extend)
    return found


def norms(
    driver: Driver, matrix: Windowed, panels: Sequence[range], folder: TileFolder, budget: Budget
) -> StoredMatrix:
    """The columns' norms, stored as a matrix with one row for each column."""
    tiles: list[Tile] = []
    work = [
        functools.partial(survey_tasks.store_norms, crop, panel, budget.slab // 2, folder)
        for panel in panels
        if panel and (crop := matrix.crop(matrix.whole[0], panel))
    ]
    driver.map("norms", work, tiles.append)
    return StoredMatrix(folder.location, (matrix.shape[1], 2), "float64", False, tiles)
