"""A few columns of many rows of a tile, found by a scan that keeps little in memory."""

from __future__ import annotations

import functools
import operator

import numpy as np

from ..memory.blocks import Block
from ..memory.entries import Entries, among, block_of
from ..places.location import Location
from .chunks import LONG_RUN_BYTES
from .tile import Tile, dense_reader, sparse_reader

_FEW_COLUMNS = 12


def dense_columns(
    folder: Location, tile: Tile, dtype: np.dtype, rows: range, cols: np.ndarray
) -> Block:
    out = np.empty((len(rows), len(cols)), dtype)
    for top, part in dense_reader(folder, tile, dtype).scan(rows, LONG_RUN_BYTES):
        out[top - rows.start :][: len(part)] = part[:, cols]
    return out


def sparse_columns(
    folder: Location, tile: Tile, dtype: np.dtype, rows: range, cols: np.ndarray
) -> Block:
    """All indices are read, but only the values near those that are wanted."""
    arrays = sparse_reader(folder, tile, dtype)
    offsets = arrays.indptr[rows.start : rows.stop + 1]
    places, columns = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
    for first, indices in arrays.indices.scan(range(int(offsets[0]), int(offsets[-1]))):
        if len(cols) > _FEW_COLUMNS:
            hit = among(indices, cols)
        else:
            hit = functools.reduce(operator.ior, (indices == int(col) for col in cols))
        found = np.flatnonzero(hit)
        places.append(found + first)
        columns.append(indices[found])
    at = np.concatenate(places)
    lines = np.searchsorted(offsets, at, side="right") - 1
    entries = Entries(lines, np.searchsorted(cols, np.concatenate(columns)), arrays.data.take(at))
    return block_of(entries, (len(rows), len(cols)), True, arrays.name)
