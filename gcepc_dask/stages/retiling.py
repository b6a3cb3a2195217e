"""The stage that copies an operand, so that each of its panels can be read on its own, by rows."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.memory import blocks
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.store.tile import Tile

from ..kernels.buckets import TALLEST_BAND
from ..planning import cuts
from ..worker import shuffle_tasks
from ..worker.shuffle_tasks import Spill, bucket_of
from .workers import LEAST_TASK_BYTES, Workers, bands, windows

LARGEST_SORT = 256 * 2**20
"""Dealing and sorting more at a time would only leave the cache further behind."""


def retile(
    workers: Workers, matrix: Windowed, panels: Sequence[range], folder: TileFolder
) -> StoredMatrix:
    """A copy of the matrix whose panels can be read each on its own, by rows."""
    if matrix.column_major:
        return _transpose(workers, matrix, panels, folder)
    tiles: list[Tile] = []
    # Each piece becomes a tile for every panel, so pieces are as large as the memory allows.
    piece = min(workers.budget.slab + workers.budget.room // 5, LARGEST_SORT)
    work = [
        functools.partial(
            shuffle_tasks.retile, matrix.crop(*window), *window, panels, folder, piece
        )
        for window in bands(matrix, workers.task_count)
    ]
    workers.map("retile", work, tiles.extend)
    return StoredMatrix(
        folder.location, matrix.shape, matrix.dtype, matrix.sparse, tiles, matrix.known_profile
    )


def edges_of(panels: Sequence[range], length: int) -> np.ndarray:
    """Of the panels, and of the gaps that they leave in an axis."""
    return np.unique([0, length, *(end for x in panels for end in (x.start, x.stop))])


def _transpose(
    workers: Workers, matrix: Windowed, panels: Sequence[range], folder: TileFolder
) -> StoredMatrix:
    """`retile` for what is stored by columns, in two passes whatever the number of panels."""
    profile, across = matrix.profile(), edges_of(panels, matrix.shape[1])
    limit = min(workers.budget.room + 2 * workers.budget.slab, LARGEST_SORT)
    size = profile.entries * shuffle_tasks.SORTING_BYTES + 4 * len(across) * matrix.shape[0]
    count = max(-(-size * 5 // (4 * limit)), min(workers.task_count, size // LEAST_TASK_BYTES))
    parts = cuts.capped(cuts.balanced([profile.rows], max(1, count)), TALLEST_BAND)
    down = edges_of(parts, matrix.shape[0])
    spills: list[Spill] = []
    work = [
        functools.partial(
            shuffle_tasks.deal_by_bands, matrix.crop(*w), *w, down, folder, limit // 4
        )
        for w in windows(matrix, workers.task_count)
    ]
    workers.map("retile", work, spills.extend)
    tiles: list[Tile] = []
    sorts = [
        functools.partial(shuffle_tasks.sort_band, bucket, band, across, folder, limit)
        for number, band in enumerate(blocks.spans(down))
        if (bucket := bucket_of(spills, number))
    ]
    workers.map("retile", sorts, tiles.extend)
    for spill in spills:
        spill.discard(folder)
    return StoredMatrix(folder.location, matrix.shape, matrix.dtype, True, tiles, profile)
