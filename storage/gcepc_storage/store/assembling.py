"""A large sparse store as one sorted CSR array, with each entry put straight in its place."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from ..compiled.intrinsics import prefetch
from ..compiled.jit import compiled, u64
from ..memory import blocks
from ..memory.blocks import Block
from ..memory.csr import CsrReader
from ..places.location import Location
from .tile import Tile, sparse_reader

_ENTRIES_PER_STEP = 2**18
_REMOTE_ENTRIES_PER_STEP = 2**22
"""Enough for several requests to be under way at once."""
# Beyond this length, a row that is not sorted is left to SciPy.
_LONGEST_RANKED = 1024


@compiled
def _count(indices: Any, counts: Any) -> None:
    for at in range(len(indices)):
        counts[u64(indices[at])] += 1


@compiled
def _place_rows(block: Any, left: int, ends: Any, out: Any) -> bool:
    """Append each row at its end. Returns whether all are sorted there."""
    (ptr, col, val), (out_col, out_val), done = block, out, True
    for row in range(len(ptr) - 1):
        low, count, to = u64(ptr[row] - ptr[0]), u64(ptr[row + 1] - ptr[row]), u64(ends[row])
        ends[row] += count
        falls = 0
        for at in range(u64(1), count):
            falls += col[low + at] < col[low + at - u64(1)]
        if falls and count <= _LONGEST_RANKED:
            # Counting the smaller ones is vectorised, and has no branch to mispredict.
            for at in range(count):
                rank = np.int32(0)
                for other in range(count):
                    rank = np.int32(rank + np.int32(col[low + other] < col[low + at]))
                out_col[to + u64(rank)] = col[low + at] + left
                out_val[to + u64(rank)] = val[low + at]
        else:
            done &= not falls
            for at in range(count):
                out_col[to + at], out_val[to + at] = col[low + at] + left, val[low + at]
    return done


@compiled
def _place_columns(block: Any, left: int, ends: Any, out: Any) -> bool:
    """The same for a block that is stored as its transpose."""
    (ptr, row, val), (out_col, out_val) = block, out
    for column in range(len(ptr) - 1):
        for at in range(u64(ptr[column] - ptr[0]), u64(ptr[column + 1] - ptr[0])):
            to = u64(ends[u64(row[at])])
            ends[u64(row[at])] += 1
            out_col[to], out_val[to] = column + left, val[at]
            # Too many rows are filled at once for the processor to see that each goes in order.
            prefetch(out_col, to + u64(16))
            prefetch(out_val, to + u64(8))
    return True


def assemble(
    folder: Location, tiles: Sequence[Tile], shape: tuple[int, int], dtype: np.dtype, threads: int
) -> Block:
    entries = sum(tile.entries for tile in tiles)
    index = blocks.index_dtype(entries, *shape)
    ptr, col = blocks.allocate(shape[0] + 1, index), blocks.allocate(entries, index)
    val = blocks.allocate(entries, dtype)
    # Values are only moved, so one compiled loop serves all types of a size.
    opaque = np.dtype("c16" if dtype.itemsize == 16 else f"u{dtype.itemsize}")
    reader = functools.partial(sparse_reader, folder, dtype=dtype)
    length = _ENTRIES_PER_STEP if folder.local else _REMOTE_ENTRIES_PER_STEP

    def count(band: list[Tile]) -> None:
        for tile in band:
            arrays, counts = reader(tile), ptr[tile.rows.start + 1 : tile.rows.stop + 1]
            if not tile.transposed:
                counts += np.diff(arrays.indptr[:]).astype(index)
            for step in blocks.steps(range(tile.entries * tile.transposed), length):
                _count(arrays.indices[blocks.as_slice(step)], counts)

    def fill(band: list[Tile]) -> bool:
        done = True
        for tile in band:
            for first, (offsets, indices, data) in _steps(reader(tile), length):
                arrays, out = (offsets, indices, data.view(opaque)), (col, val.view(opaque))
                if tile.transposed:
                    _place_columns(arrays, tile.cols.start + first, ends[tile.rows.start :], out)
                else:
                    done &= _place_rows(
                        arrays, tile.cols.start, ends[tile.rows.start + first :], out
                    )
        return done

    bands = _bands(tiles)
    with ThreadPoolExecutor(threads, "gcepc-read") as pool:
        list(pool.map(count, bands))
        ends = np.cumsum(ptr, out=ptr)[:-1].copy()
        is_sorted = all(list(pool.map(fill, bands)))
    block = blocks.csr(val, col, ptr, shape[1])
    block.has_sorted_indices = is_sorted
    return block


def _bands(tiles: Sequence[Tile]) -> list[list[Tile]]:
    """Sets of tiles that share no row with another set, each from left to right, largest first."""
    ordered = sorted(tiles, key=lambda tile: tile.rows.start)
    reached = [0, *itertools.accumulate((tile.rows.stop for tile in ordered), max)]
    starts = [at for at, tile in enumerate(ordered) if tile.rows.start >= reached[at]]
    bands = (ordered[blocks.as_slice(span)] for span in blocks.spans([*starts, len(ordered)]))
    found = [sorted(band, key=lambda tile: tile.cols.start) for band in bands]
    return sorted(found, key=lambda band: -sum(x.entries * (1 + x.transposed) for x in band))


def _steps(arrays: CsrReader, length: int) -> Iterator[tuple[int, tuple[np.ndarray, ...]]]:
    """A tile's stored rows, about `length` entries at a time, each with the number of its first."""
    offsets = arrays.indptr[:].astype(np.int64, copy=False)
    for rows in blocks.cut_by_weight(np.diff(offsets), length):
        entries = slice(int(offsets[rows.start]), int(offsets[rows.stop]))
        own = offsets[rows.start : rows.stop + 1]
        yield rows.start, (own, arrays.indices[entries], arrays.data[entries])
