"""The stage in which the workers copy a matrix to packed tiles, and profile it on the way."""

from __future__ import annotations

import functools

from gcepc_storage.matrices.profile import Profile
from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.store.tile import Tile

from ..worker.shuffle_tasks import copy_window
from .workers import Workers, bands


def copied(workers: Workers, matrices: list[Windowed], folder: TileFolder) -> list[StoredMatrix]:
    """All in one stage, so that no worker idles between them. They must be stored by rows."""
    tiles: list[list[Tile]] = [[] for _ in matrices]
    profiles = [Profile.empty(matrix.shape) for matrix in matrices]
    parts, slab = -(-workers.task_count // max(1, len(matrices))), workers.budget.slab // 2
    work = [
        functools.partial(copy_window, number, matrix.crop(*window), *window, folder, slab)
        for number, matrix in enumerate(matrices)
        for window in bands(matrix, parts)
    ]

    def take(result: tuple[int, list[Tile], Profile]) -> None:
        number, written, profile = result
        tiles[number] += written
        profiles[number].merge(profile)

    workers.map("staging", work, take)
    return [
        StoredMatrix(folder.location, matrix.shape, matrix.dtype, matrix.sparse, own, profile)
        for matrix, own, profile in zip(matrices, tiles, profiles, strict=True)
    ]
