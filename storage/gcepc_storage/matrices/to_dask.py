"""Lazy Dask arrays from functions that read blocks."""

from __future__ import annotations

import itertools
import uuid
from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import Task

from ..memory import blocks
from ..memory.blocks import Block

_sent_owners: set[object] = set()


def dask_array(
    bands: Sequence[range],
    panels: Sequence[range],
    reader: Callable[[range, range], Callable[[], Block]],
    dtype: np.dtype,
    sparse: bool,
    owner: object = None,
) -> da.Array:
    """An array with a task for each chunk, which calls what `reader` gave for its window.

    `owner` keeps the files that are read from being removed.
    """
    bands, panels = bands or [range(0)], panels or [range(0)]
    name = f"read-matrix-{uuid.uuid4().hex}"
    reading = _Reading(owner)
    graph = {
        (name, i, j): Task((name, i, j), reading, reader(rows, cols))
        for i, rows in enumerate(bands)
        for j, cols in enumerate(panels)
    }
    return from_graph(graph, name, bands, panels, dtype, sparse)


def from_graph(
    graph: dict[Any, Any],
    name: str,
    bands: Sequence[range],
    panels: Sequence[range],
    dtype: np.dtype,
    sparse: bool,
) -> da.Array:
    """The array whose chunks have the keys (name, i, j)."""
    meta = dask_chunk(blocks.zeros((0, 0), dtype, sparse))
    chunks = tuple(map(len, bands)), tuple(map(len, panels))
    if not da.array_expr_enabled():
        return da.Array(graph, name, chunks, meta=meta)
    # Query planning has no public way yet to make an array from tasks.
    from dask.array._array_expr import _collection

    keys = list(itertools.product([name], range(len(bands)), range(len(panels))))
    array: da.Array = _collection.from_graph(graph, meta, chunks, keys, name)
    return array


def dask_chunk(block: Block) -> Any:
    """A block as `dask.array` can compute with it: a sparse one as `sparse.COO`."""
    if isinstance(block, np.ndarray):
        return block
    import sparse

    return sparse.COO.from_scipy_sparse(block.sorted_indices())


class _Reading:
    """The function of each chunk's task. It holds the files' owner for as long as a graph exists.

    A graph that was sent to a cluster can run, and run again after a worker's death, when nothing
    here refers to it any more. So once it has been pickled, the owner stays until exit.
    """

    def __init__(self, owner: object = None) -> None:
        self._owner = owner

    def __call__(self, read: Callable[[], Block]) -> Any:
        return dask_chunk(read())

    def __reduce__(self) -> tuple[Any, ...]:
        _sent_owners.add(self._owner)
        return _Reading, ()
