"""pandas frames and series, in which each cell is an entry, and a missing one is NaN."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ...errors import InputTypeError
from ...matrices.in_memory import SparseInMemory, content_digest
from ...matrices.windowed import Windowed
from ...memory import blocks
from ...memory.blocks import Block
from ...messages import some_of
from ..digits import loses_digits, warn_of_lost_digits
from .names import index_labels


def open_frame(source: Any) -> Windowed:
    vector = isinstance(source, pd.Series)
    # A copy without the data, so that columns that are added or dropped later do not matter.
    frame = source.to_frame() if vector else source.copy(deep=False)
    name = "The series" if vector else "The frame"
    types = list(frame.dtypes)
    dtype = _common_dtype(frame, types, name)
    if dtype.kind not in "fc" and _has_gaps(frame, types):
        dtype = np.dtype(np.float64)
    if dtype.kind in "fc":
        _check_digits(frame, types, name)
    matrix: Windowed
    if types and all(map(_leaves_out_zeros, types)):
        matrix = SparseInMemory(_stored_entries(frame, blocks.sparse_dtype(dtype, name)), name)
    else:
        matrix = _DenseFrame(frame, dtype)
    matrix.format, matrix.vector = f"pandas {'series' if vector else 'frame'}", vector
    matrix.labels = index_labels(frame.index), None if vector else index_labels(frame.columns)
    return matrix


def _leaves_out_zeros(dtype: Any) -> bool:
    if not isinstance(dtype, pd.SparseDtype):
        return False
    return not pd.isna(dtype.fill_value) and dtype.fill_value == 0


def _numbers(dtype: Any) -> np.dtype | None:
    """The NumPy type of a column's values, if they are numbers."""
    plain = dtype.subtype if isinstance(dtype, pd.SparseDtype) else dtype
    plain = getattr(plain, "numpy_dtype", plain)
    return plain if isinstance(plain, np.dtype) and plain.kind in "biufc" else None


def _common_dtype(frame: Any, types: list[Any], name: str) -> np.dtype:
    found = {dtype: _numbers(dtype) for dtype in set(types)}
    if others := [
        f"{column!r} ({dtype})"
        for column, dtype in zip(frame.columns, types, strict=True)
        if found[dtype] is None
    ]:
        raise InputTypeError(
            f"{name} has columns that are not numbers: {some_of(others)}. Drop or convert them, "
            "or make one the names of the rows with set_index."
        )
    kinds: list[Any] = list(found.values())
    return blocks.check_dtype(np.result_type(*kinds or [np.float64]), name)


def _has_gaps(frame: Any, types: list[Any]) -> bool:
    """Whether a column of a type without NaN lacks a value, as with pandas.NA."""
    return any(
        frame.iloc[:, at].hasnans for at, t in enumerate(types) if not isinstance(t, np.dtype)
    )


def _check_digits(frame: Any, types: list[Any], name: str) -> None:
    """Warn of integers that change as they become floating-point numbers."""
    wide = (at for at, t in enumerate(types) if _numbers(t) in (np.int64, np.uint64))
    columns = (frame.iloc[:, at].dropna() for at in wide)
    if changed := [x.name for x in columns if loses_digits(x.to_numpy(_numbers(x.dtype)))]:
        warn_of_lost_digits(name, changed)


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
        self._plain = all(isinstance(t, np.dtype) for t in frame.dtypes)

    def fingerprint(self) -> str:
        return content_digest(self)

    def read(self, rows: range, cols: range) -> Block:
        window = self._frame.iloc[blocks.as_slice(rows), blocks.as_slice(cols)]
        if self._plain or self.dtype.kind not in "fc":
            return window.to_numpy(self.dtype)
        # The frame's own conversion fails on pandas.NA for some mixtures of types.
        block = np.empty(window.shape, self.dtype, order="F")
        for at, (_, column) in enumerate(window.items()):
            block[:, at] = column.to_numpy(self.dtype, na_value=np.nan)
        return block
