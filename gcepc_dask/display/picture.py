"""A small picture of where a stored matrix has its entries, from a sample of its rows."""

from __future__ import annotations

import contextlib

import numpy as np

from gcepc_storage.errors import GcepcError
from gcepc_storage.matrices.matrix import Matrix
from gcepc_storage.memory import blocks
from gcepc_storage.memory.entries import block_entries
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.views.transposed import Transposed

_CELLS, _PIXELS, _SHADES = 48, 144, 16
# The opacity of an average cell, in a matrix that is nearly empty and in one that is full.
_EMPTY, _FULL = 0.06, 0.7
# What may be read for a picture. Each read from a remote store is a few requests.
_LOCAL_READS, _REMOTE_READS, _ENTRIES = 192, 8, 2**20


def picture(matrix: Matrix) -> str:
    """As SVG; nothing if it is not one of our stores, or cannot be read."""
    stored = matrix.base if isinstance(matrix, Transposed) else matrix
    if not isinstance(stored, StoredMatrix) or not all(matrix.shape):
        return ""
    with contextlib.suppress(GcepcError):
        weights, fill = _sampled(stored)
        return _svg(_opacities(weights if stored is matrix else weights.T, fill), matrix.shape)
    return ""


def _sampled(matrix: StoredMatrix) -> tuple[np.ndarray, float]:
    """A weight for each cell of the picture, and the part of the matrix that is not zero.

    A cell weighs its entries, or their magnitudes if the matrix is dense.
    """
    cells = np.minimum(matrix.shape, _CELLS)
    weights, reads = np.zeros(cells), _LOCAL_READS if matrix.folder.local else _REMOTE_READS
    edges = [-(-np.arange(n + 1) * side // n) for n, side in zip(cells, matrix.shape, strict=True)]
    tiles = matrix.tiles[:: -(-len(matrix.tiles) // reads) or 1]
    entries = 0.0
    for tile in tiles:
        view = matrix.crop(tile.rows, tile.cols)
        lines = tile.cols if tile.transposed else tile.rows
        height = max(1, _ENTRIES // reads * len(lines) // max(1, tile.entries))
        for band in filter(None, blocks.split(lines, min(_CELLS, reads // len(tiles)))):
            sample = band[:height]
            window = (tile.rows, sample) if tile.transposed else (sample, tile.cols)
            for piece in view.stored_pieces(*window):
                rows, cols, values = block_entries(*piece)
                sizes = (
                    np.ones(len(rows))
                    if matrix.sparse
                    else np.nan_to_num(np.abs(values * 1.0), posinf=0)
                )
                # The sample stands for its whole band, so it is spread over that.
                spread = np.random.default_rng(0).integers(band.start, band.stop, len(rows))
                if len(sample) < len(band):
                    rows, cols = (rows, spread) if tile.transposed else (spread, cols)
                at = [
                    np.searchsorted(e, x, side="right") - 1
                    for e, x in zip(edges, (rows, cols), strict=True)
                ]
                np.add.at(weights, tuple(at), sizes * (len(band) / len(sample)))
                entries += np.count_nonzero(sizes) * len(band) / len(sample)
    entries *= len(matrix.tiles) / max(1, len(tiles))
    fill = min(1.0, entries / matrix.shape[0] / matrix.shape[1])
    return weights / np.outer(*map(np.diff, edges)), fill


def _opacities(weights: np.ndarray, fill: float) -> np.ndarray:
    """The picture is as dark as the matrix is full, and a cell darker as it exceeds the mean."""
    relative = weights / (weights.max() or 1)
    usual = _EMPTY + (_FULL - _EMPTY) * np.sqrt(fill)
    return np.asarray(np.minimum(1, usual * np.sqrt(relative / (relative.mean() or 1))))


def _svg(opacities: np.ndarray, shape: tuple[int, int]) -> str:
    down, across = opacities.shape
    shades = np.where(opacities > 0, np.maximum(1, np.round(opacities * _SHADES)), 0)
    paths = "".join(
        f'<path opacity="{shade / _SHADES:g}" d="'
        + "".join(f"M{j} {i}h1v1h-1z" for i, j in np.argwhere(shades == shade).tolist())
        + '"/>'
        for shade in range(1, _SHADES + 1)
    )
    height, width = (round(_PIXELS * max(0.2, side / max(shape))) for side in shape)
    return (
        f'<svg width="{width}" height="{height}" viewBox="0 0 {across} {down}" fill="currentColor" '
        'preserveAspectRatio="none" shape-rendering="crispEdges" role="img" '
        'aria-label="Where the entries are" style="flex:none;margin:6px 0;outline:1px solid #8886">'
        f"{paths}</svg>"
    )
