"""Our tasks as nodes of a Dask graph."""

from __future__ import annotations

import functools
import uuid
from collections.abc import Callable
from typing import Any

from dask.delayed import Delayed, delayed

from ..worker.context import guarded


def node(name: str, function: Callable[..., Any], *inputs: Any) -> Delayed:
    """A Dask task with a readable, unique name.

    Arguments that are not tasks belong in a `functools.partial`, where Dask neither searches nor
    hashes them.
    """
    return bare_node(name, functools.partial(guarded, function), *inputs)


def bare_node(name: str, function: Callable[..., Any], *inputs: Any) -> Delayed:
    """The same, for a task whose errors Dask itself must see."""
    key = f"gcepc-{name}-{uuid.uuid4().hex}"
    task: Delayed = delayed(function, name=f"call-{key}", pure=False)(*inputs, dask_key_name=key)
    return task
