"""The members of a `Matrix` that workers compute; see `gcepc_storage.matrices.hooks`."""

from __future__ import annotations

from typing import Any

import numpy as np

from gcepc_storage.matrices.matrix import Matrix
from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.transforms.checks import checked_axis, real_number

from .api import matmul
from .cluster.record import Record
from .display.progress import watching
from .jobs.reductions import Reductions
from .jobs.resolving import Resolver


def multiply(a: Any, b: Any) -> Any:
    a, b = _operand(a), _operand(b)
    if not (hasattr(a, "shape") and hasattr(b, "shape")):
        return NotImplemented
    arrays = [x for x in (a, b) if isinstance(x, np.ndarray)]
    if any(x.ndim > 2 for x in arrays):
        return np.asarray(a) @ np.asarray(b)
    product = matmul(a, b)
    return product.to_numpy()[()] if arrays else product


def _operand(x: Any) -> Any:
    """With the axes that its `shape` has: a `Matrix` always has two."""
    if isinstance(x, Matrix) and x.vector:
        return x.replace(vector=False)
    return np.asarray(x) if isinstance(x, list | tuple) else x


def readable_here(matrix: Matrix) -> Windowed:
    """A lazy matrix as a view that this process can read."""
    with watching(None) as watcher:
        return Resolver(Record(watcher)).readable(matrix)


def reduce(
    thing: Any, name: str, axis: Any, numpy_options: dict[str, Any], **options: float
) -> Any:
    """The reduction `name` of a `Matrix` or a `Product`."""
    given = {key: value for key, value in numpy_options.items() if value is not None}
    if given or isinstance(axis, tuple) or not thing.shape:
        # As in ``numpy.sum(matrix, keepdims=True)``, which has always loaded the matrix.
        return getattr(np, name)(np.asarray(thing), axis=axis, **given, **options)
    if len(thing.shape) == 1 and axis in (0, -1):
        axis = None
    axis = None if axis is None else checked_axis(axis)
    checked = {key: real_number(key, value) for key, value in options.items()}
    with watching(None) as watcher:
        reductions = Reductions(Resolver(Record(watcher)), thing.__gcepc_matrix__(), axis)
        return getattr(reductions, name)(**checked)
