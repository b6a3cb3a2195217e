"""Entries as triplets, in any order."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .blocks import Block
from .csr import from_entries


class Entries(NamedTuple):
    rows: np.ndarray
    cols: np.ndarray
    values: np.ndarray

    def take(self, which: np.ndarray | slice) -> Entries:
        return Entries(self.rows[which], self.cols[which], self.values[which])


def joined(batches: Iterable[Entries], dtype: np.dtype) -> Entries:
    empty = Entries(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0, dtype))
    return Entries(*map(np.concatenate, zip(empty, *batches, strict=True)))


def block_entries(row: int, col: int, block: Block) -> Entries:
    """What a block at (`row`, `col`) stores, which for a dense one includes its zeros."""
    height, width = block.shape
    if isinstance(block, np.ndarray):
        cols = np.arange(col, col + width)
        return Entries(
            np.repeat(np.arange(row, row + height), width), np.tile(cols, height), block.reshape(-1)
        )
    if block.format == "csc":
        cols, rows, values = block_entries(col, row, block.T)
        return Entries(rows, cols, values)
    cols = block.indices.astype(np.int64) + col
    return Entries(np.repeat(np.arange(row, row + height), np.diff(block.indptr)), cols, block.data)


def among(found: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """`np.isin` for rising `lines`. That would sort, though a table is many times faster."""
    if not (len(lines) and lines[-1] < 2**25):
        return np.isin(found, lines)
    table = np.zeros(lines[-1] + 2, bool)
    table[lines] = True
    return table.take(found, mode="clip")


def line_entries(row: int, col: int, block: Block, lines: np.ndarray, axis: int) -> Entries:
    """As `block_entries`, for the rising `lines` of one axis, numbered by their places there."""
    if not isinstance(block, np.ndarray) and block.format == "csc":
        cols, rows, values = line_entries(col, row, block.T, lines, 1 - axis)
        return Entries(rows, cols, values)
    first = col if axis else row
    low, high = np.searchsorted(lines, [first, first + block.shape[axis]]).tolist()
    own = lines[low:high] - first
    if not axis:
        return block_entries(low, col, block[own])
    if isinstance(block, np.ndarray):
        return block_entries(row, low, block[:, own])
    at = np.flatnonzero(among(block.indices, own))
    rows = np.searchsorted(block.indptr, at, side="right") + (row - 1)
    return Entries(rows, np.searchsorted(own, block.indices[at]) + low, block.data[at])


def chosen_entries(
    batches: Iterable[Entries], dtype: np.dtype, rows: np.ndarray | None, cols: np.ndarray | None
) -> Entries:
    """Those in `rows` and `cols`, numbered by their places there. Those rise; None is all."""

    def chosen(batch: Entries) -> Entries:
        for axis, lines in enumerate((rows, cols)):
            if lines is not None:
                batch = batch.take(among(batch[axis], lines))
                places = np.searchsorted(lines, batch[axis])
                batch = batch._replace(cols=places) if axis else batch._replace(rows=places)
        return batch

    return joined(map(chosen, batches), dtype)


def block_of(entries: Entries, shape: tuple[int, int], sparse: bool, name: str) -> Block:
    """A sparse block sums repeated entries. A dense one has each at most once."""
    if sparse:
        return from_entries(*entries, shape, name)
    block = np.zeros(shape, entries.values.dtype)
    block[entries.rows, entries.cols] = entries.values
    return block
