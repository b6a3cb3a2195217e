"""Rows of several sparse matrices, one below the other, as a matrix."""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from . import blocks
from .blocks import Block
from .windowed import ROW_BYTES, Windowed


class Stacked(Windowed):
    """Each of `parts` is a matrix, some of its rows, and the number of entries in those."""

    sparse = True

    def __init__(self, parts: Sequence[tuple[Windowed, range, int]]) -> None:
        self._parts, first = parts, parts[0][0]
        self._places = blocks.spans([0, *itertools.accumulate(len(rows) for _, rows, _ in parts)])
        self.shape, self.dtype = (self._places[-1].stop, first.shape[1]), first.dtype
        self.entries = sum(entries for *_, entries in parts)

    def fingerprint(self) -> str:
        found = [(matrix.fingerprint(), rows) for matrix, rows, _ in self._parts]
        return hashlib.sha256(repr(found).encode()).hexdigest()

    def _within(self, rows: range) -> Iterator[tuple[Windowed, range, int]]:
        for (matrix, own, entries), place in zip(self._parts, self._places, strict=True):
            if wanted := blocks.overlap(rows, place):
                yield matrix, blocks.shift(wanted, own.start - place.start), entries

    def read_parts(self) -> Iterator[Block]:
        return (matrix.read(rows, self.whole[1]) for matrix, rows, _ in self._parts)

    def window_bytes(self, rows: range, cols: range) -> int:
        entries = sum(entries for *_, entries in self._within(rows))
        return entries * blocks.entry_bytes(self.dtype, True) + ROW_BYTES // 2 * len(rows)

    def row_counts(self, rows: range, cols: range) -> np.ndarray:
        found = (matrix.row_counts(part, cols) for matrix, part, _ in self._within(rows))
        return np.concatenate([np.zeros(0, np.int64), *found])

    def read(self, rows: range, cols: range) -> Block:
        parts = list(self._within(rows))
        # Room that stays unused is never touched, and so takes no memory.
        most = sum(entries for *_, entries in parts)
        index = blocks.index_dtype(most, len(rows), len(cols))
        ptr, col = blocks.allocate(len(rows) + 1, index), blocks.allocate(most, index)
        val, top = blocks.allocate(most, self.dtype), 0
        for matrix, part, _ in parts:
            start = ptr[top]
            offsets = matrix.read_entries(part, cols, col[start:], val[start:])
            np.add(offsets[1:], start, out=ptr[top + 1 : top + 1 + len(part)], casting="unsafe")
            top += len(part)
        return blocks.csr(val[: ptr[-1]], col[: ptr[-1]], ptr, len(cols))
