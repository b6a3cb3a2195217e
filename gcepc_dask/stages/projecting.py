"""The stage that multiplies a matrix by a few vectors and centres the result, in one pass."""

from __future__ import annotations

import functools

from dask.utils import format_bytes

from gcepc_storage.errors import BudgetError
from gcepc_storage.matrices.matrix import DENSE_TILE_WIDTH
from gcepc_storage.matrices.profile import Profile
from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.memory import blocks
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.store.tile import Tile

from ..kernels.moments import Moments
from ..kernels.statistics import Statistics
from ..worker.projection_tasks import Projected, Projection, project
from .workers import Workers, bands


def projected(
    workers: Workers, matrix: Windowed, projection: Projection, folder: TileFolder
) -> tuple[StoredMatrix, Statistics]:
    """The scores of a matrix that is read by rows, and the statistics of their columns."""
    (height, width), count = matrix.shape, projection.vectors.shape[1]
    # A task holds its vectors as they are read, and again in packets, which may be half empty.
    line, room = 24 * max(1, width), workers.budget.room
    if line > room:
        raise BudgetError(
            f"A task holds a component of {width:,} numbers, which takes {format_bytes(line)} "
            f"where {format_bytes(room)} is free. Raise memory (--memory)."
        )
    tiles: list[Tile] = []
    moments, profile = Moments.empty(count), Profile.empty((height, count))

    def take(result: Projected) -> None:
        tiles.append(result.tile)
        moments[blocks.as_slice(result.tile.cols)].merge(result.moments)
        profile.merge(result.profile)

    work = [
        functools.partial(
            project, matrix.crop(rows, across), rows, projection, cols, folder, workers.budget
        )
        for rows, across in bands(matrix, workers.task_count)
        for cols in blocks.steps(range(count), min(room // line, DENSE_TILE_WIDTH))
    ]
    workers.map("scores", work, take)
    scores = StoredMatrix(folder.location, (height, count), "f8", False, tiles, profile)
    return scores, moments.statistics(height)
