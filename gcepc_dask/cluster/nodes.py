"""Our tasks as nodes of a Dask graph."""

from __future__ import annotations

import functools
import uuid
from collections.abc import Callable
from typing import Any

from dask.delayed import Delayed
from dask.task_spec import Task, TaskRef

from ..worker.context import guarded


def node(name: str, function: Callable[..., Any], *inputs: Any) -> Delayed:
    """A Dask task with a readable, unique name. Its inputs are nodes, or values kept on workers.

    Other arguments belong in a `functools.partial`, where Dask neither searches nor hashes them.
    """
    return bare_node(name, functools.partial(guarded, function), *inputs)


def bare_node(name: str, function: Callable[..., Any], *inputs: Any) -> Delayed:
    """The same, for a task whose errors Dask itself must see."""
    key = new_key(name)
    graph = {k: task for x in inputs if isinstance(x, Delayed) for k, task in x.dask.items()}
    arguments = (TaskRef(x.key) if isinstance(x, Delayed) else x for x in inputs)
    return Delayed(key, {**graph, key: Task(key, function, *arguments)})


def new_key(name: str) -> str:
    return f"gcepc-{name}-{uuid.uuid4().hex}"
