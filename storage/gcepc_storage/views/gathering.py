"""Copying chosen rows and columns of sparse blocks into one, in a single pass."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..compiled.jit import compiled, u64
from ..errors import StoreError
from ..memory import blocks
from ..memory.blocks import Block

_DROPPED = -1


@compiled
def _copy_rows(source: Any, rows: Any, indptr: Any, indices: Any, data: Any) -> None:
    offsets, columns, values = source
    at, last = u64(indptr[0]), u64(len(data) - 1)
    for number, row in enumerate(rows):
        for entry in range(u64(offsets[row]), u64(offsets[row + 1])):
            indices[at], data[at] = columns[entry], values[entry]
            at = min(at + u64(1), last)
        indptr[number + 1] = at


@compiled
def _copy_kept(source: Any, rows: Any, places: Any, indptr: Any, indices: Any, data: Any) -> None:
    """Every entry is written, and one that is dropped is overwritten by the next."""
    offsets, columns, values = source
    at, last = u64(indptr[0]), u64(len(data) - 1)
    for number, row in enumerate(rows):
        for entry in range(u64(offsets[row]), u64(offsets[row + 1])):
            place = places[u64(columns[entry])]
            indices[at], data[at] = place, values[entry]
            at = min(at + u64(place != _DROPPED), last)
        indptr[number + 1] = at


def can_gather(dtype: np.dtype) -> bool:
    """Whether compiled code takes such values."""
    return dtype.char not in "gG"


def gathered(
    parts: Iterable[tuple[Block, np.ndarray]],
    shape: tuple[int, int],
    most: int,
    dtype: np.dtype,
    columns: np.ndarray | None = None,
) -> Block:
    """The given rows of each block, in all or the distinct `columns`. `most` bounds the entries."""
    index, top, places = blocks.index_dtype(most + 2, *shape), 0, None
    data, indices = (blocks.allocate(most + 2, each, zeroed=False) for each in (dtype, index))
    indptr = blocks.allocate(shape[0] + 1, index)
    for block, rows in parts:
        source = blocks.csr_arrays(block)
        if columns is None:
            _copy_rows(source, rows, indptr[top:], indices, data)
        else:
            if places is None:
                places = np.full(block.shape[1], _DROPPED, index)
                places[columns] = np.arange(len(columns))
            _copy_kept(source, rows, places, indptr[top:], indices, data)
        top += len(rows)
    if indptr[-1] > most:
        raise StoreError("The matrix has changed while it was being read. Run the call again.")
    return blocks.csr(data[: indptr[-1]], indices[: indptr[-1]], indptr, shape[1])
