"""Windows of a CSR matrix whose three arrays lie on disk, ours or another tool's."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import InputError, damaged
from . import blocks
from .blocks import Block, CsrArrays

_ENTRIES_PER_SCAN, _ROWS_PER_SCAN = 2**19, 2**17


class CsrReader:
    """Reads windows from `data`, `indices` and `indptr`: anything that gives slices as arrays.

    Those of our own store are `trusted`. Others are checked as they are read, because compiled
    kernels follow their indices blindly, and their duplicates are summed in `dtype`.
    """

    def __init__(
        self,
        data: Any,
        indices: Any,
        indptr: Any,
        *,
        width: int,
        entries: int,
        dtype: np.dtype,
        name: str,
        trusted: bool = False,
    ) -> None:
        self.data, self.indices, self.indptr = data, indices, indptr
        self.width, self.entries, self.dtype = width, entries, dtype
        self.name, self.trusted = name, trusted

    def _offsets(self, rows: range) -> np.ndarray:
        offsets = np.asarray(self.indptr[rows.start : rows.stop + 1]).astype(np.int64, copy=False)
        if not self.trusted and (
            len(offsets) != len(rows) + 1
            or offsets[0] < 0
            or offsets[-1] > self.entries
            or (np.diff(offsets) < 0).any()
        ):
            raise damaged(self.name, "its indptr does not rise from 0 to the number of entries")
        return offsets

    def row_counts(self, rows: range, cols: range) -> np.ndarray:
        offsets, counts = self._offsets(rows), blocks.allocate(len(rows), np.int64)
        return np.minimum(np.subtract(offsets[1:], offsets[:-1], out=counts), len(cols), out=counts)

    def _columns(self, start: int, stop: int) -> np.ndarray:
        if self.trusted:
            # Each chunk is widened while it is in the cache.
            indices = blocks.allocate(stop - start, blocks.index_dtype(self.width), zeroed=False)
            self.indices.read_into(indices, range(start, stop))
            return indices
        indices = np.asarray(self.indices[start:stop])
        if len(indices) and (indices.min() < 0 or indices.max() >= self.width):
            raise damaged(self.name, f"it has an index outside 0…{self.width - 1}")
        return indices

    def read(self, rows: range, cols: range) -> Block:
        offsets = self._offsets(rows)
        first, last = int(offsets[0]), int(offsets[-1])
        if len(cols) == self.width:
            data, indices = np.asarray(self.data[first:last]), self._columns(first, last)
            indptr = blocks.allocate(len(offsets), blocks.index_dtype(last - first))
            np.subtract(offsets, first, out=indptr, casting="unsafe")
        else:
            data, indices, indptr = self._filter(offsets, cols)
        block = blocks.csr(blocks.converted(data, self.dtype), indices, indptr, len(cols))
        return block if self.trusted or block.has_canonical_format else self._canonical(block)

    def read_into(self, rows: range, indices: np.ndarray, data: np.ndarray) -> np.ndarray:
        """Whole rows of our own store, at the start of the two arrays. Gives their offsets."""
        offsets = self._offsets(rows)
        entries = range(int(offsets[0]), int(offsets[-1]))
        self.indices.read_into(indices[: len(entries)], entries)
        self.data.read_into(data[: len(entries)], entries)
        offsets -= entries.start
        return offsets

    def compact_slabs(self, rows: range, limit: int) -> Iterator[CsrArrays]:
        """Whole rows of our own store, in the types that they are stored in."""
        entry_bytes = self.indices.stored_dtype.itemsize + self.data.stored_dtype.itemsize
        for scan in blocks.steps(rows, min(_ROWS_PER_SCAN, 1 + limit // 64)):
            offsets = self._offsets(scan)
            for slab in blocks.cut_by_weight(np.diff(offsets) * entry_bytes, limit // 2):
                own = offsets[slab.start : slab.stop + 1]
                entries = range(int(own[0]), int(own[-1]))
                stored = self.indices.as_stored(entries), self.data.as_stored(entries)
                yield CsrArrays(own - entries.start, *stored)

    def _filter(self, offsets: np.ndarray, cols: range) -> tuple[np.ndarray, ...]:
        """Scan a bounded number of entries at a time, and keep those in `cols`."""
        from ..compiled.csr_filter import keep_columns

        entries = range(int(offsets[0]), int(offsets[-1]))
        room = min(len(entries), (len(offsets) - 1) * len(cols) + _ENTRIES_PER_SCAN) + 1
        data = blocks.allocate(room, self.dtype)
        indices = blocks.allocate(room, blocks.index_dtype(len(cols)))
        indptr, filled = blocks.allocate(len(offsets), np.int64), 0
        # Values are only moved, so one compiled loop serves all types of a size.
        opaque = np.dtype("c16" if self.dtype.itemsize == 16 else f"u{self.dtype.itemsize}")
        for scan in blocks.steps(entries, _ENTRIES_PER_SCAN):
            if filled + len(scan) >= len(data):  # Only duplicates can be so many.
                data, indices = (np.resize(x, 2 * len(x)) for x in (data, indices))
            found = self._columns(scan.start, scan.stop)
            found = np.require(
                blocks.converted(found, blocks.index_dtype(self.width)), None, ["C", "W"]
            )
            stored = np.require(self.data[scan.start : scan.stop], self.dtype, ["C", "W"]).view(
                opaque
            )
            ends = slice(*np.searchsorted(offsets, [scan.start, scan.stop], side="right"))
            out = indptr[ends], indices, data.view(opaque)
            filled = keep_columns(
                offsets[ends] - scan.start, found, stored, cols.start, len(cols), filled, out
            )
        if filled < _ENTRIES_PER_SCAN:
            # A small view would keep whole huge pages alive.
            return data[:filled].copy(), indices[:filled].copy(), indptr
        return data[:filled], indices[:filled], indptr

    def _canonical(self, block: Block) -> Block:
        """A copy with sorted indices, and with duplicates summed."""
        block = block.sorted_indices()
        if block.has_canonical_format:
            return block
        rows = np.repeat(np.arange(block.shape[0]), np.diff(block.indptr))
        return from_entries(rows, block.indices, block.data, block.shape, self.name)


def from_entries(
    rows: np.ndarray, cols: np.ndarray, data: np.ndarray, shape: tuple[int, int], name: str
) -> Block:
    """A sorted CSR block from triplets. Duplicates are summed; a sum that wraps is refused."""

    def summed(entries: np.ndarray) -> Block:
        index = blocks.index_dtype(len(entries), *shape)
        coords = rows.astype(index, copy=False), cols.astype(index, copy=False)
        return sp.coo_array((entries, coords), shape=shape).tocsr()

    block = summed(data)
    if data.dtype.kind in "iu" and block.nnz < len(data):
        # A sum that wrapped is off by a whole power of two, which floating point cannot miss.
        drift = np.abs(summed(data.astype(np.float64)).data - block.data)
        if drift.max() > 2.0 ** (8 * data.dtype.itemsize - 1):
            raise InputError(
                f"{name} has duplicate entries whose sum does not fit {data.dtype}. "
                "Convert its values to a wider or a floating-point type."
            )
    return block
