"""The stage that measures an operand's columns: their counts, means, spreads and norms."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

from gcepc_storage.matrices.profile import Profile
from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.memory import blocks
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.store.tile import Tile
from gcepc_storage.transforms.lazy import LineTotals
from gcepc_storage.views.transposed import Transposed

from ..kernels.moments import Moments
from ..kernels.statistics import STATISTICS_WIDTH, Statistics
from ..kernels.totals import Totals
from ..worker.survey_tasks import (
    Flaws,
    Measured,
    Summary,
    Tally,
    measure_columns,
    store_moments,
    store_statistics,
    summarise,
)
from .profiling import profiled
from .workers import Workers, windows

T = TypeVar("T")

COLUMN_BYTES = 8 * Moments.FIELDS
# Each band of rows gives the moments of all columns, so a wide matrix gets fewer bands.
_MOST_BYTES = 256 * 2**20
_COLUMNS_PER_MERGE = 2**19


@dataclasses.dataclass(frozen=True)
class StoredStatistics:
    matrix: Windowed
    """The one that was measured, with its profile known."""
    table: StoredMatrix
    """As `Statistics.to_table` gives it."""
    flaws: Flaws


def stored_statistics(workers: Workers, matrix: Windowed, folder: TileFolder) -> StoredStatistics:
    """In one pass, which also gives the profile if that is not known. No column reaches us."""
    height, width = matrix.shape
    profile, by_columns = Profile.empty(matrix.shape), isinstance(matrix, Transposed)
    # Rows that were seen in pieces would count as shorter than they are.
    profiling = (by_columns or width <= _widest(workers)) and not matrix.known_profile
    measures = _measures(workers, Moments, matrix, profiling)

    def run(task: Callable[..., tuple[list[T], Profile | None]], *arguments: Any) -> list[list[T]]:
        results: list[list[T]] = []

        def take(result: tuple[list[T], Profile | None]) -> None:
            results.append(result[0])
            if result[1]:
                profile.merge(result[1])

        workers.map("moments", [functools.partial(task, x, *arguments) for x in measures], take)
        return results

    if by_columns or len(measures) == 1:
        summaries = [summary for found in run(summarise, height, folder) for summary in found]
    else:
        summaries = _merged(workers, run(store_moments, folder), matrix.shape, folder)
    matrix = matrix.replace(known_profile=profile) if profiling else profiled(workers, matrix)
    tiles, flaws = [x.tile for x in summaries], (x.flaws for x in summaries)
    table = StoredMatrix(folder.location, (width, STATISTICS_WIDTH), "f8", False, tiles)
    return StoredStatistics(matrix, table, functools.reduce(Flaws.joined, flaws, Flaws()))


def _merged(
    workers: Workers, moments: list[list[Tile]], shape: tuple[int, int], folder: TileFolder
) -> list[Summary]:
    """From the stored moments of each band of rows."""
    size = shape[1], Moments.FIELDS
    parts = [StoredMatrix(folder.location, size, "f8", False, tiles) for tiles in moments]
    merges = [
        functools.partial(store_statistics, own, cols, shape[0], folder)
        for span in blocks.joined_spans(tile.rows for part in parts for tile in part.tiles)
        for cols in blocks.steps(span, _COLUMNS_PER_MERGE)
        if (own := [part for part in parts if part.tiles_in(cols, part.whole[1])])
    ]
    summaries: list[Summary] = []
    workers.map("moments", merges, summaries.append)
    return summaries


def gathered_statistics(workers: Workers, matrix: Windowed) -> Statistics:
    """The same pass, for a caller that wants every column here, and nothing written."""
    statistics: Statistics = _gathered(workers, Moments, matrix).statistics(matrix.shape[0])
    return statistics


def gathered_totals(workers: Workers, matrix: Windowed) -> LineTotals:
    """As `gathered_statistics`, for figures that take less arithmetic."""
    totals: LineTotals = _gathered(workers, Totals, matrix).result()
    return totals


def _gathered(workers: Workers, kind: Tally, matrix: Windowed) -> Any:
    total = kind.empty(matrix.shape[1])

    def merge(measured: Measured) -> None:
        total[blocks.as_slice(measured.cols)].merge(measured.tally)

    workers.map("moments", _measures(workers, kind, matrix, profiling=False), merge)
    return total


def _widest(workers: Workers) -> int:
    return max(1, workers.budget.room // COLUMN_BYTES)


def _measures(
    workers: Workers, kind: Tally, matrix: Windowed, profiling: bool
) -> list[Callable[[], Measured]]:
    count, slab = workers.task_count, workers.budget.slab // 2
    if not isinstance(matrix, Transposed):
        count = max(1, min(count, _MOST_BYTES // (COLUMN_BYTES * max(1, matrix.shape[1]))))
    return [
        functools.partial(
            measure_columns, kind, matrix.crop(rows, cols), rows, cols, slab, profiling
        )
        for rows, window in windows(matrix, count)
        for cols in blocks.steps(window, _widest(workers))
        if not matrix.known_profile or matrix.known_profile.cols.may_have_entries(cols)
    ]
