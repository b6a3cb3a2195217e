"""Copying a matrix to tiles."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Generator, Iterable, Iterator, Sequence
from typing import Any

from ..matrices.matrix import DENSE_TILE_WIDTH, SLAB_BYTES, Matrix
from ..matrices.profile import Profile
from ..matrices.windowed import Check, Windowed
from ..memory import blocks
from ..memory.blocks import Block
from .folder import TileFolder
from .packing import rules_for
from .sinks import Uploads
from .stored_matrix import StoredMatrix
from .tile import Tile, TileWriter

_TILE_BYTES = 256 * 2**20

_QUICK_BYTES = 80 * 2**20
"""So much of a copy goes to S3 in small files, which need no joining at the end."""

_MOST_OPEN, _MOST_OPEN_REMOTELY = 96, 16
"""Dense tiles that grow side by side. Each holds 256 KiB, and at a URL up to 5 MiB more."""


@dataclasses.dataclass
class _Growing:
    writer: TileWriter
    quick: bool
    size: int = 0
    last_row: int = 0
    """Where its last block began."""


@functools.singledispatch
def write_tiles(matrix: Matrix, folder: TileFolder, client: Any = None) -> StoredMatrix:
    """Copy a matrix to tiles in bounded memory, and profile it on the way.

    `client` computes sources that are Dask graphs, which register a way of their own.
    """
    return store_pieces(matrix.tile_pieces(), folder, matrix)


def store_pieces(
    pieces: Generator[tuple[int, int, Block], None, None],
    folder: TileFolder,
    like: Matrix,
    uploads: Uploads | None = None,
) -> StoredMatrix:
    """The whole of a matrix with the shape, dtype and labels of `like`, from its pieces."""
    profile = Profile.empty(like.shape)
    quick_bytes = _QUICK_BYTES if folder.location.on_s3 else 0
    if not folder.location.local:
        # The run itself writes these, so it cannot have been left. That spares a request.
        folder = dataclasses.replace(folder, lease=None)
    with contextlib.closing(pieces):
        tiles = write_pieces(pieces, folder, like, profile, quick_bytes, uploads)
    copy = StoredMatrix(folder.location, like.shape, like.dtype, like.sparse, tiles, profile)
    copy.labels, copy.best_first = like.labels, like.best_first
    copy.ranking = like.ranking
    return copy


def write_pieces(
    pieces: Iterable[tuple[int, int, Block]],
    folder: TileFolder,
    like: Matrix,
    profile: Profile,
    quick_bytes: int = 0,
    uploads: Uploads | None = None,
) -> list[Tile]:
    """Write blocks at (first row, first column) as tiles, joining those that follow downwards.

    A packed tile also ends where values come that its type does not hold.
    """
    most = 1 if like.sparse else _MOST_OPEN if folder.location.local else _MOST_OPEN_REMOTELY
    writers: list[TileWriter] = []
    growing: dict[range, _Growing] = {}
    with folder.batch(uploads) as start:
        written = 0
        for row, col, block in pieces:
            if not blocks.values(block).size:
                continue
            cols, quick = range(col, col + block.shape[1]), written < quick_bytes
            for panel, other in list(growing.items()):
                goes_on = other.writer.continues_at(row, panel) and other.size < _TILE_BYTES
                beside = panel != cols and other.last_row == row
                if not (goes_on or beside) or other.quick != quick:
                    growing.pop(panel).writer.close()
            if cols in growing and not growing[cols].writer.holds(block):
                growing.pop(cols).writer.close()
            if cols not in growing:
                if len(growing) == most:
                    # The newest, so that the others can go on when their turn comes again.
                    growing.popitem()[1].writer.close()
                rules = rules_for(folder.packing, folder.location, written)
                writers.append(start(row, cols, like.dtype, like.sparse, quick, rules))
                growing[cols] = _Growing(writers[-1], quick)
            tile, size = growing[cols], blocks.block_bytes(block)
            tile.writer.append(block)
            # Only now, while uploads are under way.
            profile.add_block(block, row, col)
            tile.last_row, tile.size, written = row, tile.size + size, written + size
        for tile in growing.values():
            tile.writer.close()
    return [writer.tile for writer in writers]


def split_window(
    matrix: Windowed,
    rows: range,
    cols: range,
    panels: Sequence[range],
    folder: TileFolder,
    limit: int = SLAB_BYTES,
    check: Check = lambda: None,
) -> list[Tile]:
    """Copy a window to row-major tiles, none of which crosses from one of `panels` to the next.

    The window is read once.
    """
    tiles = []
    with folder.batch() as start:
        for row, col, block in matrix.pieces(rows, cols, limit):
            check()
            held = range(col, col + block.shape[1])
            parts = [part for panel in panels if (part := blocks.overlap(panel, held))]
            if matrix.sparse and len(parts) > 4 and 4 * len(held) <= limit:
                # Slicing columns scans a whole CSR block, and would do so for every panel.
                block = block.tocsc()
            for part in parts:
                piece = block[:, blocks.as_slice(blocks.shift(part, -col))]
                if blocks.values(piece).size:
                    writer = start(row, part, matrix.dtype, matrix.sparse)
                    writer.append(piece.tocsr() if matrix.sparse else piece)
                    writer.close()
                    tiles.append(writer.tile)
    return tiles


def cut_to_tile_width(pieces: Iterable[tuple[int, int, Block]]) -> Iterator[tuple[int, int, Block]]:
    """Dense blocks at (first row, first column), cut to the width of tiles."""
    for row, col, block in pieces:
        for panel in blocks.steps(range(block.shape[1]), DENSE_TILE_WIDTH):
            yield row, col + panel.start, block[:, blocks.as_slice(panel)]
