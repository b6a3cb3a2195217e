"""Matrices as lazy Dask arrays."""

from __future__ import annotations

import itertools
import uuid
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import Task

from . import blocks
from .matrix import Matrix, Windowed
from .tiled import Tiled

_CHUNK_BYTES = 128 * 2**20


def dask_array(matrix: Matrix) -> da.Array:
    """One task for each chunk. Sparse chunks are `sparse.COO`, which `dask.array` computes with."""
    if isinstance(matrix, Windowed) and matrix.shared:
        bands, panels = _grid(matrix)
        reads = [[(_read, matrix.crop(r, c), r, c) for c in panels] for r in bands]
    else:
        bands, panels = [range(matrix.shape[0])], [range(matrix.shape[1])]
        reads = [[(_load, matrix)]]  # type: ignore[list-item]
    name = f"read-matrix-{uuid.uuid4().hex}"
    graph = {
        (name, i, j): Task((name, i, j), *read)
        for i, band in enumerate(reads)
        for j, read in enumerate(band)
    }
    meta = _chunk(blocks.zeros((0, 0), matrix.dtype, matrix.sparse))
    return da.Array(graph, name, (tuple(map(len, bands)), tuple(map(len, panels))), meta=meta)


def _grid(matrix: Windowed) -> tuple[list[range], list[range]]:
    rows, cols = matrix.whole
    if matrix.column_major and not isinstance(matrix, Tiled):
        panels, bands = _grid(matrix.transposed())
        return bands, panels
    down, across = {0, len(rows)}, {0, len(cols)}
    if isinstance(matrix, Tiled):
        for tile in matrix.tiles:
            parts = -(
                -tile.entries * blocks.entry_bytes(matrix.dtype, matrix.sparse) // _CHUNK_BYTES
            )
            # Powers of two, so that the cuts of tiles in one band coincide.
            cuts = blocks.split(tile.rows, 1 << max(0, parts - 1).bit_length())
            down |= {tile.rows.start, *(cut.stop for cut in cuts)}
            across |= {tile.cols.start, tile.cols.stop}
    else:
        down |= {slab.stop for slab in matrix.slabs(rows, cols, _CHUNK_BYTES)}
    bands, panels = (
        list(itertools.starmap(range, itertools.pairwise(sorted(edges)))) or [range(0)]
        for edges in (down, across)
    )
    return bands, panels


def _chunk(block: Any) -> Any:
    if isinstance(block, np.ndarray):
        return block
    import sparse

    return sparse.COO.from_scipy_sparse(block.sorted_indices())


def _read(matrix: Windowed, rows: range, cols: range) -> Any:
    return _chunk(matrix.read(rows, cols))


def _load(matrix: Matrix) -> Any:
    return _chunk(matrix.load())
