"""The stage that ranks the values within each column, as `gcepc_storage.transforms.ranks` says.

A task ranks whole vectors. One that is too long for that is cut into parts, and the task of each
part streams through all of it.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator

import numpy as np

from gcepc_storage.matrices.matrix import DENSE_TILE_WIDTH
from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.memory import blocks
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.store.tile import Tile
from gcepc_storage.transforms.ranks import rank_dtype
from gcepc_storage.views.transposed import Transposed

from ..kernels.ranks import VALUE_BYTES
from ..worker.rank_tasks import Ranker
from .profiling import profiled
from .retiling import LARGEST_SORT, retile
from .statistics import gathered_totals
from .workers import Workers, bands

# A task with fewer values would spend its time on being a task.
_FEWEST_VALUES = 2**18
# With more panels than this, a copy is cheaper than reading past the others each time.
_MOST_SCANS = 4

Tasks = Iterator[Callable[[], Tile]]


def ranked(workers: Workers, matrix: Windowed, folder: TileFolder) -> Windowed:
    length = matrix.shape[0]
    room = min(workers.budget.room + 4 * workers.budget.slab, LARGEST_SORT)
    capacity = max(1, room // VALUE_BYTES)
    # Panels of sparse columns would each have an offset for every row.
    by_rows = matrix.sparse or (
        isinstance(matrix, Transposed) and length <= min(capacity, DENSE_TILE_WIDTH)
    )
    stored, tiles = matrix.transposed() if by_rows else matrix, list[Tile]()
    ranker = Ranker(stored, folder, length, capacity)
    if all(matrix.shape):
        work = (_for_rows if by_rows else _for_columns)(workers, ranker)
        workers.map("ranking", list(work), tiles.append)
    ranks = StoredMatrix(folder.location, stored.shape, rank_dtype(length), matrix.sparse, tiles)
    return ranks.transposed() if by_rows else ranks


def _for_rows(workers: Workers, ranker: Ranker) -> Tasks:
    cols = ranker.matrix.whole[1]
    if ranker.matrix.column_major:
        ranker = _retiled(workers, ranker, [cols])
    long = np.empty(0, np.intp)
    if ranker.length > ranker.capacity:
        counts = gathered_totals(workers, ranker.matrix.transposed()).count
        long = np.flatnonzero(counts > ranker.capacity)
    ends = [rows.stop for rows, _ in bands(ranker.matrix, workers.task_count)]
    alone = set(long.tolist())
    for rows in blocks.spans(np.unique([0, *ends, *long, *long + 1]).tolist()):
        own = ranker.crop(rows, cols)
        if rows.start in alone:
            parts = [(rows, span) for span in blocks.steps(cols, ranker.capacity)]
            yield from (functools.partial(own.part, part, parts) for part in parts)
        else:
            yield functools.partial(own.rows, rows)


def _for_columns(workers: Workers, ranker: Ranker) -> Tasks:
    (rows, cols), length = ranker.matrix.whole, ranker.length
    values = min(ranker.capacity, max(_FEWEST_VALUES, length * len(cols) // workers.task_count))
    panels = list(blocks.steps(cols, min(DENSE_TILE_WIDTH, max(1, values // length))))
    if len(panels) > _MOST_SCANS and not isinstance(ranker.matrix, Transposed):
        ranker = _retiled(workers, ranker, panels)
    for panel in panels:
        own = ranker.crop(rows, panel)
        if length > ranker.capacity:
            parts = [(span, panel) for span in blocks.steps(rows, ranker.capacity)]
            yield from (functools.partial(own.part, part, parts) for part in parts)
        else:
            yield functools.partial(own.columns, panel)


def _retiled(workers: Workers, ranker: Ranker, panels: list[range]) -> Ranker:
    copy = retile(workers, profiled(workers, ranker.matrix), panels, ranker.folder)
    return dataclasses.replace(ranker, matrix=copy)
