"""Copying a windowed matrix to tiles of another shape."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator, Sequence

from . import blocks
from .blocks import Block
from .matrix import SLAB_BYTES, Check, Matrix, Windowed
from .profile import Profile
from .tile import Shelf, Tile
from .tiled import Tiled

DENSE_TILE_WIDTH = 1024
"""A dense tile is read in whole rows, so a reader of a few columns wants it narrow."""

_TILE_BYTES = 256 * 2**20


def copy_to_tiles(matrix: Windowed, shelf: Shelf) -> Tiled:
    """Copy a whole matrix from this process, profiling it on the way."""
    profile = Profile.empty(matrix.shape)
    pieces = matrix.pieces(*matrix.whole) if matrix.sparse else _dense_pieces(matrix)
    tiles = write_pieces(pieces, shelf, matrix, profile)
    return Tiled(shelf.location, matrix.shape, matrix.dtype, matrix.sparse, tiles, profile)


def _dense_pieces(matrix: Windowed) -> Iterator[tuple[int, int, Block]]:
    rows, cols = matrix.whole
    grain = matrix.grain[1]
    width = grain if DENSE_TILE_WIDTH < grain < len(cols) else DENSE_TILE_WIDTH
    for panel in blocks.steps(cols, width):
        yield from matrix.pieces(rows, panel)


def write_pieces(
    pieces: Iterable[tuple[int, int, Block]], shelf: Shelf, like: Matrix, profile: Profile
) -> list[Tile]:
    """Write blocks at (first row, first column) as tiles, joining those that follow downwards."""
    writers = []
    with contextlib.ExitStack() as stack:
        writer, written = None, 0
        for row, col, block in pieces:
            if not blocks.values(block).size:
                continue
            profile.add_block(block, row, col)
            cols = range(col, col + block.shape[1])
            if not (writer and writer.continues_at(row, cols) and written < _TILE_BYTES):
                stack.close()
                writer = stack.enter_context(shelf.writer(row, cols, like.dtype, like.sparse))
                writers.append(writer)
                written = 0
            writer.append(block)
            written += blocks.block_bytes(block)
    return [writer.tile for writer in writers]


def split_window(
    matrix: Windowed,
    rows: range,
    cols: range,
    panels: Sequence[range],
    shelf: Shelf,
    limit: int = SLAB_BYTES,
    check: Check = lambda: None,
) -> list[Tile]:
    """Copy a window to row-major tiles, none of which crosses from one of `panels` to the next.

    The window is read once.
    """
    tiles = []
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
                piece = piece.tocsr() if matrix.sparse else piece
                tiles.append(shelf.write(row, part, [piece], matrix.dtype, matrix.sparse))
    return tiles
