"""Dask frames, each of whose partitions is read as a pandas frame is."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import pyarrow as pa

from ...errors import InputError
from ...matrices.labels import Labels, end_to_end
from ...matrices.matrix import Matrix
from .dask_array import DaskSource

Opener = Callable[[Any], Matrix]


class _Partition(NamedTuple):
    shape: tuple[int, int]
    dtype: np.dtype
    rows: pa.Array | None
    cols: pa.Array | None


def open_dask_frame(frame: Any, open_frame: Opener) -> Matrix:
    """Computes it once, since only that tells the partitions' lengths and the rows' names."""
    tasks = frame.to_delayed()
    surveyed = dask.compute(*(dask.delayed(_survey)(open_frame, task) for task in tasks))
    parts = [(task, part) for task, part in zip(tasks, surveyed, strict=True) if part]
    if not parts:
        raise InputError("The Dask frame has no rows.")
    if len(widths := {part.shape[1] for _, part in parts}) > 1:
        raise InputError(
            f"The Dask frame has vectors of {min(widths)} and of {max(widths)} values."
        )
    dtype = np.result_type(*{part.dtype for _, part in parts})
    chunks = [
        da.from_delayed(dask.delayed(_values)(open_frame, task, dtype), part.shape, dtype)
        for task, part in parts
    ]
    array = da.concatenate(chunks)
    is_vector = frame.ndim == 1 and frame.dtype.kind != "O"
    matrix = DaskSource(array[:, 0] if is_vector else array)
    cols = parts[0][1].cols
    matrix.format = "Dask frame"
    matrix.labels = _row_labels([part for _, part in parts]), cols and Labels.of(cols)
    return matrix


def _survey(open_frame: Opener, partition: Any) -> _Partition | None:
    if not len(partition):
        return None
    matrix = open_frame(partition)
    rows, cols = (labels and labels.arrow for labels in matrix.labels)
    return _Partition(matrix.shape, matrix.dtype, rows, cols)


def _values(open_frame: Opener, partition: Any, dtype: np.dtype) -> np.ndarray:
    return open_frame(partition).to_numpy().astype(dtype, copy=False)


def _row_labels(parts: list[_Partition]) -> Labels | None:
    """None if the index only counts, through the frame or within each partition."""
    if all(part.rows is None for part in parts):
        return None
    names = end_to_end(
        [pa.array(np.arange(x.shape[0])) if x.rows is None else x.rows for x in parts]
    )
    counts = names.type == pa.int64() and np.array_equal(names, np.arange(len(names)))
    return None if counts else Labels.of(names)
