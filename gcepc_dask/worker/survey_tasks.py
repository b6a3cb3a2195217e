"""The tasks that measure an operand, or check a tile."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

import numpy as np

from gcepc_storage import blocks
from gcepc_storage.entries import Entries, joined, line_entries
from gcepc_storage.errors import StoreError
from gcepc_storage.profile import Profile
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.store.tile import Tile
from gcepc_storage.windowed import Windowed

from ..kernels.metrics import TABLE_WIDTH, table_of
from ..kernels.moments import Moments
from ..kernels.scaling import Norms
from .context import check_wanted

_COLUMNS_PER_STEP = 2**15


def measure(matrix: Windowed, rows: range, cols: range, slab: int) -> Profile:
    return matrix.measure_window(rows, cols, slab, check_wanted)


def column_norms(matrix: Windowed, cols: range, slab: int) -> Norms:
    norms = Norms.zeros(len(cols))
    for _, first, block in matrix.pieces(matrix.whole[0], cols, slab):
        check_wanted()
        norms[first - cols.start : first - cols.start + block.shape[1]].include(block)
    return norms


def store_norms(matrix: Windowed, cols: range, slab: int, folder: TileFolder) -> Tile:
    table = column_norms(matrix, cols, slab).to_array()
    return folder.write(cols.start, range(2), [table], np.float64, sparse=False)


def intact(matrix: StoredMatrix, slab: int) -> Tile | None:
    """The matrix's one tile, if all of it reads back."""
    (tile,) = matrix.tiles
    with contextlib.suppress(StoreError):
        for _ in matrix.pieces(tile.rows, tile.cols, slab):
            check_wanted()
        return tile
    return None


def store_moments(
    matrix: Windowed, rows: range, cols: range, slab: int, folder: TileFolder, profiling: bool
) -> tuple[Tile, Profile | None]:
    """The moments of a window's columns, as a tile with a row for each; and perhaps its profile."""
    moments, profile = Moments.empty(len(cols)), Profile.empty(matrix.shape) if profiling else None
    for row, col, block in matrix.stored_pieces(rows, cols, slab):
        check_wanted()
        moments.include(block, col - cols.start)
        if profile:
            profile.add_block(block, row, col)
    tile = folder.write(cols.start, range(Moments.FIELDS), [moments.state], np.float64, False)
    return tile, profile


def store_table(
    metric: str,
    parts: Sequence[StoredMatrix],
    cols: range,
    height: int,
    mixed: bool,
    folder: TileFolder,
) -> Tile:
    """A metric's table for `cols`, from the moments of the parts of their rows."""

    def table(step: range) -> np.ndarray:
        check_wanted()
        total = Moments.empty(len(step))
        for part in parts:
            total.merge(Moments(part.read(step, part.whole[1])))
        return table_of(metric, total.spreads(height), height, mixed)

    tables = map(table, blocks.steps(cols, _COLUMNS_PER_STEP))
    return folder.write(cols.start, range(TABLE_WIDTH), tables, np.float64, sparse=False)


def chosen_lines(
    matrix: Windowed, window: tuple[range, range], lines: np.ndarray, axis: int, slab: int
) -> Entries:
    """The entries of some rows or columns, numbered by their places among those."""
    found = []
    for piece in matrix.stored_pieces(*window, slab):
        check_wanted()
        found.append(line_entries(*piece, lines, axis))
    return joined(found, matrix.dtype)
