"""Lazy Dask arrays from functions that read blocks."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import Task

from . import blocks
from .blocks import Block


def dask_array(
    bands: Sequence[range],
    panels: Sequence[range],
    reader: Callable[[range, range], Callable[[], Block]],
    dtype: np.dtype,
    sparse: bool,
) -> da.Array:
    """An array with a task for each chunk, which calls what `reader` gave for its window."""
    bands, panels = bands or [range(0)], panels or [range(0)]
    name = f"read-matrix-{uuid.uuid4().hex}"
    graph = {
        (name, i, j): Task((name, i, j), _read, reader(rows, cols))
        for i, rows in enumerate(bands)
        for j, cols in enumerate(panels)
    }
    meta = dask_chunk(blocks.zeros((0, 0), dtype, sparse))
    return da.Array(graph, name, (tuple(map(len, bands)), tuple(map(len, panels))), meta=meta)


def dask_chunk(block: Block) -> Any:
    """A block as `dask.array` can compute with it: a sparse one as `sparse.COO`."""
    if isinstance(block, np.ndarray):
        return block
    import sparse

    return sparse.COO.from_scipy_sparse(block.sorted_indices())


def _read(read: Callable[[], Block]) -> Any:
    return dask_chunk(read())
