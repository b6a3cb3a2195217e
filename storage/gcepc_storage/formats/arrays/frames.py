"""pandas frames and series, in which each cell is an entry."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ... import blocks
from ...blocks import Block
from ...errors import InputError, InputTypeError
from ...in_memory import SparseInMemory, content_digest
from ...windowed import Windowed
from .names import index_labels

_MOST_NAMED = 8


def open_frame(source: Any) -> Windowed:
    vector = isinstance(source, pd.Series)
    # A copy without the data, so that columns that are added or dropped later do not matter.
    frame = source.to_frame() if vector else source.copy(deep=False)
    name = "The series" if vector else "The frame"
    types = list(frame.dtypes)
    dtype = _common_dtype(frame, types, name)
    _refuse_missing(frame, types, name)
    matrix: Windowed
    if types and all(isinstance(t, pd.SparseDtype) and t.fill_value == 0 for t in types):
        matrix = SparseInMemory(_stored_entries(frame, blocks.sparse_dtype(dtype, name)), name)
    else:
        matrix = _DenseFrame(frame, dtype)
    matrix.format, matrix.vector = f"pandas {'series' if vector else 'frame'}", vector
    matrix.labels = index_labels(frame.index), None if vector else index_labels(frame.columns)
    return matrix


def _numbers(dtype: Any) -> np.dtype | None:
    """The NumPy type of a column's values, if they are numbers."""
    plain = dtype.subtype if isinstance(dtype, pd.SparseDtype) else dtype
    plain = getattr(plain, "numpy_dtype", plain)
    return plain if isinstance(plain, np.dtype) and plain.kind in "biufc" else None


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED:,} more" * (len(names) > _MOST_NAMED)
    return ", ".join(names[:_MOST_NAMED]) + more


def _common_dtype(frame: Any, types: list[Any], name: str) -> np.dtype:
    found = {dtype: _numbers(dtype) for dtype in set(types)}
    if others := [
        f"{column!r} ({dtype})"
        for column, dtype in zip(frame.columns, types, strict=True)
        if found[dtype] is None
    ]:
        raise InputTypeError(
            f"{name} has columns that are not numbers: {_listed(others)}. Drop or convert them, "
            "or make one the names of the rows with set_index."
        )
    kinds: list[Any] = list(found.values())
    return blocks.check_dtype(np.result_type(*kinds or [np.float64]), name)


def _refuse_missing(frame: Any, types: list[Any], name: str) -> None:
    """NaN among plain floats is a value. pandas.NA, or a gap in a sparse column, is none."""

    def lacks_values(at: int, dtype: Any) -> bool:
        if isinstance(dtype, pd.SparseDtype):
            return bool(pd.isna(dtype.fill_value)) and frame.iloc[:, at].array.npoints < len(frame)
        return not isinstance(dtype, np.dtype) and frame.iloc[:, at].hasnans

    if holed := [repr(frame.columns[at]) for at, t in enumerate(types) if lacks_values(at, t)]:
        raise InputError(
            f"{name} has missing values in the columns {_listed(holed)}. Pass it with .fillna(0) "
            "or another fill."
        )


def _stored_entries(frame: Any, dtype: np.dtype) -> sp.csr_array:
    # Not frame.sparse.to_coo(), which fails on columns of booleans beside others.
    columns = [column.array for _, column in frame.items()]
    data = np.concatenate([column.sp_values for column in columns], dtype=dtype, casting="unsafe")
    rows = np.concatenate([column.sp_index.to_int_index().indices for column in columns])
    offsets = np.cumsum([0, *(column.npoints for column in columns)])
    return sp.csc_array((data, rows, offsets), shape=frame.shape).tocsr()


class _DenseFrame(Windowed):
    """A frame of which only a window at a time is brought to one type."""

    shared, sparse = False, False

    def __init__(self, frame: Any, dtype: np.dtype) -> None:
        self._frame, self.shape, self.dtype = frame, frame.shape, dtype

    def fingerprint(self) -> str:
        return content_digest(self)

    def read(self, rows: range, cols: range) -> Block:
        window = self._frame.iloc[blocks.as_slice(rows), blocks.as_slice(cols)]
        return window.to_numpy(self.dtype)
