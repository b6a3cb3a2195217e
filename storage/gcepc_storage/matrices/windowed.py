"""Matrices of which any rectangle can be read."""

from __future__ import annotations

import abc
import functools
import math
from collections.abc import Callable, Generator, Iterator
from typing import Any

import numpy as np

from ..memory import blocks
from ..memory.blocks import Block, CsrArrays
from ..memory.entries import Entries, block_entries
from . import hooks, indexing
from .indexing import Lines
from .matrix import DASK_CHUNK_BYTES, DENSE_TILE_WIDTH, SLAB_BYTES, Matrix
from .profile import Profile

ROW_BYTES = 16
"""What a row of a block costs even when it is empty: its offset and its count."""

Check = Callable[[], None]
"""Called between the pieces of long work, which it may stop by raising."""

_ROWS_PER_SCAN = 2**18


class Windowed(Matrix):
    """A matrix of which any rectangle can be read, in memory that depends on the rectangle."""

    shared: bool = True
    """Whether workers can read it where it is. If not, it is copied to tiles first."""
    column_major: bool = False
    """Whether finding a row's entries takes a scan of the columns."""
    read_overhead: int = 0
    """Bytes that a read may need beyond a slab: a foreign chunk that is decoded whole, say."""
    slow_to_read: bool = False
    """Whether a copy in our own store pays for itself by the second pass."""

    @abc.abstractmethod
    def read(self, rows: range, cols: range) -> Block:
        """A window, with indices from its own corner. The caller must not change it."""

    def read_entries(
        self, rows: range, cols: range, indices: np.ndarray, data: np.ndarray
    ) -> np.ndarray:
        """Put a sparse window's entries at the start of the two arrays, and give its offsets."""
        block = self.read(rows, cols)
        indices[: block.nnz], data[: block.nnz] = block.indices, block.data
        return np.asarray(block.indptr)

    def read_reusing(self, rows: range, cols: range, room: np.ndarray) -> Block:
        """A dense window; perhaps in `room`, an array of its shape, which spares fresh pages."""
        return self.read(rows, cols)

    def row_counts(self, rows: range, cols: range) -> np.ndarray:
        """A new int64 array of counts that the rows' entries in the window do not exceed."""
        return np.full(len(rows), len(cols), np.int64)

    def occupied_rows(self, rows: range) -> range:
        """A part of `rows` that holds all their entries, so that scans can skip the rest."""
        return rows

    def _scans(self, rows: range) -> Iterator[range]:
        for stretch in blocks.steps(rows, 64 * _ROWS_PER_SCAN):
            for scan in blocks.steps(self.occupied_rows(stretch), _ROWS_PER_SCAN):
                if occupied := self.occupied_rows(scan):
                    yield occupied

    def window_bytes(self, rows: range, cols: range) -> int:
        """A size that the window does not exceed once it is read, found without reading it."""
        entries = sum(int(self.row_counts(scan, cols).sum()) for scan in self._scans(rows))
        return entries * blocks.entry_bytes(self.dtype, self.sparse) + ROW_BYTES * len(rows)

    def row_bytes(self, rows: range, cols: range) -> np.ndarray:
        """For each row of a window, a size that it does not exceed once it is read."""
        sizes = self.row_counts(rows, cols)
        sizes *= blocks.entry_bytes(self.dtype, self.sparse)
        sizes += ROW_BYTES
        return sizes

    @property
    def grain(self) -> tuple[int, int]:
        """The height and width of the pieces that are read whole, even if less is wanted."""
        return 1, self.shape[1]

    def crop(self, rows: range, cols: range) -> Windowed:
        """The same matrix, possibly lighter to send, for a reader of this window only."""
        return self

    def slabs(self, rows: range, cols: range, limit: int = SLAB_BYTES) -> Iterator[range]:
        """`rows` in ranges whose windows take at most `limit` bytes, or hold one row."""
        return aligned_slabs(rows, lambda scan: self.row_bytes(scan, cols), limit)

    def compact_slabs(self, rows: range, cols: range, limit: int) -> Iterator[CsrArrays]:
        """A sparse window in slabs, in whichever exact types are quickest to read."""
        for slab in self.slabs(rows, cols, limit):
            yield blocks.csr_arrays(self.read(slab, cols))

    def pieces(
        self, rows: range, cols: range, limit: int = SLAB_BYTES
    ) -> Iterator[tuple[int, int, Block]]:
        """A window as (first row, first column, block), in the order that is cheapest to read.

        Long runs of empty rows may be left out.
        """
        # Even one row may be too large, so wide windows are cut into panels too.
        width = max(1, limit // blocks.entry_bytes(self.dtype, self.sparse))
        for scan in self._scans(rows):
            for slab in self.slabs(scan, cols, limit):
                heavy = len(slab) == 1 and self.window_bytes(slab, cols) > limit
                for panel in blocks.steps(cols, width) if heavy else [cols]:
                    yield slab.start, panel.start, self.read(slab, panel)

    def stored_pieces(
        self, rows: range, cols: range, limit: int = SLAB_BYTES
    ) -> Iterator[tuple[int, int, Block]]:
        """As `pieces`, but what is stored by columns comes as CSC, which spares transposing it."""
        return self.pieces(rows, cols, limit)

    def entry_batches(self) -> Iterator[Entries]:
        return self._entries_of(*self.whole)

    @property
    def whole(self) -> tuple[range, range]:
        return range(self.shape[0]), range(self.shape[1])

    def transposed(self) -> Windowed:
        turned: Windowed = hooks.view("transposed")(self)
        return turned

    def take(self, rows: Lines, cols: Lines) -> Block:
        across, parts = indexing.span_of(cols), []
        if not (len(rows) and across):
            return blocks.zeros((len(rows), len(cols)), self.dtype, self.sparse)
        wanted = indexing.within(cols, across)[0]
        for run in indexing.runs(rows, self.grain[0]):
            for slab in self.slabs(run, across, SLAB_BYTES // 4):
                block = self.read(slab, across)
                parts.append(indexing.picked(block, indexing.within(rows, slab)[0], wanted).copy())
        return blocks.stack_rows(parts)

    def _near_diagonal(self) -> Iterator[Entries]:
        size = min(self.shape)
        for span in blocks.steps(range(size), max(1, size) if self.sparse else DENSE_TILE_WIDTH):
            yield from self._entries_of(span, span)

    def _entries_of(self, rows: range, cols: range) -> Iterator[Entries]:
        return (block_entries(*piece) for piece in self.stored_pieces(rows, cols, SLAB_BYTES // 2))

    def measure_window(
        self, rows: range, cols: range, limit: int = SLAB_BYTES, check: Check = lambda: None
    ) -> Profile:
        profile = Profile.empty(self.shape)
        for row, col, block in self.pieces(rows, cols, limit):
            check()
            profile.add_block(block, row, col)
        return profile

    def measure(self) -> Profile:
        return self.measure_window(*self.whole)

    def load(self) -> Block:
        block = self.read(*self.whole)
        return block if self.shared else block.copy()

    def tile_pieces(self) -> Generator[tuple[int, int, Block], None, None]:
        rows, cols = self.whole
        grain = self.grain[1]
        width = grain if DENSE_TILE_WIDTH < grain < len(cols) else DENSE_TILE_WIDTH
        for panel in [cols] if self.sparse else blocks.steps(cols, width):
            yield from self.pieces(rows, panel)

    def dask_grid(self) -> tuple[list[range], list[range]]:
        """The rows and the columns of the chunks that `to_dask` gives."""
        return list(self.slabs(*self.whole, DASK_CHUNK_BYTES)), [self.whole[1]]

    def to_dask(self) -> Any:
        if not self.shared:
            return self._as_dask([self.whole[0]], [self.whole[1]], lambda *_: self.load)
        return self._as_dask(
            *self.dask_grid(), lambda *window: functools.partial(self.crop(*window).read, *window)
        )


def aligned_slabs(
    rows: range, row_bytes: Callable[[range], np.ndarray], limit: int
) -> Iterator[range]:
    """Cut `rows` by `row_bytes(some rows)`, which is asked about a bounded number at a time."""
    for scan in blocks.steps(rows, _ROWS_PER_SCAN):
        weights = row_bytes(scan)
        total = int(weights.sum())
        # Even slabs spare the small last one, which would cost as much cache traffic as any.
        even = min(limit, 1.05 * total / max(1, math.ceil(total / limit)))
        for slab in blocks.cut_by_weight(weights, even):
            yield blocks.shift(slab, scan.start)
