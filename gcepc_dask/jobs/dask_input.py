"""Staging an operand that is a Dask array, without gathering it."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import dask
from dask.core import get_dependencies, istask
from dask.delayed import Delayed
from distributed import Future

from gcepc_storage.formats.arrays.dask_array import merged_graph
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix

from ..cluster.driver import Driver


def stage_dask_array(driver: Driver, source: Any, folder: TileFolder) -> StoredMatrix:
    """Have the workers write the chunks as tiles.

    Chunks that are computed each on its own become our tasks, and so survive stalled workers.
    Those that share work, or are persisted, are left to Dask's scheduler.
    """
    tasks = source.tile_tasks(folder)
    results: list[Any] = []
    if (graphs := _separate_graphs(tasks)) is None:
        driver.compute("staging", tasks, results.append)
    else:
        pairs = zip(graphs, tasks, strict=True)
        work = [functools.partial(dask.get, graph, task.key) for graph, task in pairs]
        driver.map("staging", work, results.append)
    staged: StoredMatrix = source.assemble(folder, results)
    return staged


def _separate_graphs(tasks: Sequence[Delayed]) -> list[dict[Any, Any]] | None:
    """Each task's own graph; None if they share more than constants, or need data on workers."""
    whole = merged_graph(tasks)
    graphs = []
    taken: set[Any] = set()
    for task in tasks:
        graph, stack = {}, [task.key]
        while stack:
            if (key := stack.pop()) in graph:
                continue
            value = graph[key] = whole[key]
            remote = isinstance(value, Future) or not whole.keys() >= _declared(value)
            if remote or (key in taken and istask(value)):
                return None
            stack += get_dependencies(whole, key)
        taken |= graph.keys()
        graphs.append(graph)
    return graphs


def _declared(value: Any) -> Any:
    return value.dependencies if istask(value) and not isinstance(value, tuple) else set()
