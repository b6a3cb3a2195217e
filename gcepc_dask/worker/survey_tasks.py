"""The tasks that measure an operand, or check a tile."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gcepc_storage.errors import StoreError
from gcepc_storage.matrices.profile import Profile
from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.memory import blocks
from gcepc_storage.memory.entries import Entries, joined, line_entries
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.store.tile import Tile

from ..kernels.moments import Moments
from ..kernels.statistics import STATISTICS_WIDTH
from ..kernels.totals import Totals
from .context import check_wanted

_COLUMNS_PER_STEP = 2**15

Tally = type[Moments] | type[Totals]


def measure(matrix: Windowed, rows: range, cols: range, slab: int) -> Profile:
    return matrix.measure_window(rows, cols, slab, check_wanted)


def intact(matrix: StoredMatrix, slab: int) -> Tile | None:
    """The matrix's one tile, if all of it reads back."""
    (tile,) = matrix.tiles
    with contextlib.suppress(StoreError):
        for _ in matrix.pieces(tile.rows, tile.cols, slab):
            check_wanted()
        return tile
    return None


class Measured(NamedTuple):
    cols: range
    tally: Any
    """`Moments` or `Totals`."""
    profile: Profile | None
    """If it was asked for."""


def measure_columns(
    kind: Tally, matrix: Windowed, rows: range, cols: range, slab: int, profiling: bool
) -> Measured:
    tally, profile = kind.empty(len(cols)), Profile.empty(matrix.shape) if profiling else None
    for row, col, block in matrix.stored_pieces(rows, cols, slab):
        check_wanted()
        tally.include(block, col - cols.start)
        if profile:
            profile.add_block(block, row, col)
    return Measured(cols, tally, profile)


def _occupied(moments: Moments) -> list[range]:
    """Their columns, without long runs of empty ones."""
    steps = blocks.steps(range(len(moments.state)), _COLUMNS_PER_STEP)
    return blocks.joined_spans(x for x in steps if not moments[blocks.as_slice(x)].is_empty)


def store_moments(
    measure: Callable[[], Measured], folder: TileFolder
) -> tuple[list[Tile], Profile | None]:
    """As tiles with a row for each column."""
    cols, moments, profile = measure()
    fields, tiles = range(Moments.FIELDS), []
    for span in _occupied(moments):
        state = moments.state[blocks.as_slice(span)]
        tiles.append(folder.write(cols.start + span.start, fields, [state], np.float64, False))
    return tiles, profile


class Flaws(NamedTuple):
    """The columns that hold NaN or infinity."""

    columns: int = 0
    first: float = math.inf

    def joined(self, other: Flaws) -> Flaws:
        return Flaws(self.columns + other.columns, min(self.first, other.first))


class Summary(NamedTuple):
    """The statistics of some columns."""

    tile: Tile
    flaws: Flaws


def store_statistics(
    parts: Sequence[StoredMatrix], cols: range, height: int, folder: TileFolder
) -> Summary:
    """The statistics of `cols`, from the moments of the parts of their rows."""

    def merged(step: range) -> Moments:
        total = Moments.empty(len(step))
        for part in parts:
            for tile in part.tiles_in(step, part.whole[1]):
                own = blocks.overlap(tile.rows, step)
                places = blocks.as_slice(blocks.shift(own, -step.start))
                total[places].merge(Moments(part.read(own, part.whole[1])))
        return total

    return _summary(merged, cols, height, folder)


def summarise(
    measure: Callable[[], Measured], height: int, folder: TileFolder
) -> tuple[list[Summary], Profile | None]:
    """Both steps in one, for a task that measures all rows of its columns."""
    cols, moments, profile = measure()

    def own(step: range) -> Any:
        return moments[blocks.as_slice(blocks.shift(step, -cols.start))]

    spans = (blocks.shift(span, cols.start) for span in _occupied(moments))
    return [_summary(own, span, height, folder) for span in spans], profile


def _summary(
    moments_of: Callable[[range], Moments], cols: range, height: int, folder: TileFolder
) -> Summary:
    flaws = Flaws()
    with folder.writer(cols.start, range(STATISTICS_WIDTH), np.float64, sparse=False) as writer:
        for step in blocks.steps(cols, _COLUMNS_PER_STEP):
            check_wanted()
            statistics = moments_of(step).statistics(height)
            writer.append(statistics.to_table())
            if len(flawed := np.flatnonzero(statistics.flaws)):
                flaws = flaws.joined(Flaws(len(flawed), step[flawed[0]]))
    return Summary(writer.tile, flaws)


def chosen_lines(
    matrix: Windowed, window: tuple[range, range], lines: np.ndarray, axis: int, slab: int
) -> Entries:
    """The entries of some rows or columns, numbered by their places among those."""
    found = []
    for piece in matrix.stored_pieces(*window, slab):
        check_wanted()
        found.append(line_entries(*piece, lines, axis))
    return joined(found, matrix.dtype)
