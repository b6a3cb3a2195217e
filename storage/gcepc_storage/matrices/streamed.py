"""Matrices that are known as a stream of entries, which is sorted to make tiles."""

from __future__ import annotations

import abc
import contextlib
import functools
from collections.abc import Generator, Iterable, Iterator
from typing import Any

import numpy as np

from ..memory import blocks
from ..memory.blocks import Block
from ..memory.csr import from_entries
from ..memory.entries import Entries, block_of, joined
from . import sorting
from .matrix import DENSE_TILE_WIDTH, Matrix
from .profile import Profile

_ENTRIES_PER_DASK_CHUNK = 2**23
_MOST_DASK_CHUNKS = 1024


class Streamed(Matrix):
    """A matrix that is known as a stream of entries, in any order and perhaps repeated."""

    listed: int
    """About how many entries the stream holds."""

    @abc.abstractmethod
    def batches(self) -> Iterator[Entries]:
        """One pass over the entries, with 0-based indices that lie inside the shape."""

    def measure(self) -> Profile:
        """Exact for small files. In large ones, each repeat of an entry counts as an entry."""
        profile = Profile.empty(self.shape)
        size = sorting.SORT_ENTRIES
        for number, batch in enumerate(sorting.regrouped(self.batches(), self.dtype, size)):
            if number == 0 and len(batch.rows) < size:
                batch = self._without_repeats(batch)
            profile.add_entries(*batch)
        return profile

    def _without_repeats(self, entries: Entries) -> Entries:
        # Only the occupied rows are numbered, since there may be billions of others.
        rows, ranks = np.unique(entries.rows, return_inverse=True)
        shape = len(rows), self.shape[1]
        block = from_entries(ranks, entries.cols, entries.values, shape, str(self.location))
        return Entries(np.repeat(rows, np.diff(block.indptr)), block.indices, block.data)

    def load(self) -> Block:
        return self._load_rows(range(self.shape[0]))

    def _load_rows(self, rows: range) -> Block:
        batches = self.batches()
        if len(rows) < self.shape[0]:
            batches = (b.take((b.rows >= rows.start) & (b.rows < rows.stop)) for b in batches)
        # The file is read first, so that a false header is refused before it costs memory.
        i, j, values = joined(batches, self.dtype)
        entries, shape = Entries(i - np.int64(rows.start), j, values), (len(rows), self.shape[1])
        return block_of(entries, shape, self.sparse, str(self.location))

    def entry_batches(self) -> Iterator[Entries]:
        return self.batches()

    def _count_entries(self) -> int:
        # Only sorting shows which entries are repeats.
        return sum(block.nnz for *_, block in self.tile_pieces())

    def to_dask(self) -> Any:
        """A lazy Dask array of bands of rows. Each band takes one pass."""
        count = min(-(-self.listed // _ENTRIES_PER_DASK_CHUNK), self.shape[0], _MOST_DASK_CHUNKS)
        bands, panels = blocks.split(range(self.shape[0]), max(1, count)), [range(self.shape[1])]
        return self._as_dask(
            bands, panels, lambda rows, _: functools.partial(self._load_rows, rows)
        )

    def tile_pieces(self) -> Generator[tuple[int, int, Block], None, None]:
        return sorted_pieces(self.batches(), self)


def sorted_pieces(
    batches: Iterable[Entries], like: Matrix
) -> Generator[tuple[int, int, Block], None, None]:
    """The entries of a matrix, as the pieces of row-major tiles."""
    height, width = shape = like.shape
    name = str(like.location or "The matrix")
    dtype = blocks.sparse_dtype(like.dtype, name)
    if not like.sparse:
        # With its panels stacked, a dense matrix is sorted in the order of its tiles.
        batches = (
            Entries(
                j // DENSE_TILE_WIDTH * height + i,
                j % DENSE_TILE_WIDTH,
                values.astype(dtype, copy=False),
            )
            for i, j, values in batches
        )
        shape = -(-width // DENSE_TILE_WIDTH) * height, min(width, DENSE_TILE_WIDTH)
    ordered = sorting.sorted_blocks(batches, shape, dtype, name)
    with contextlib.closing(ordered):
        yield from ordered if like.sparse else _unstacked(ordered, like.shape, like.dtype)


def _unstacked(
    pieces: Iterable[tuple[int, int, Block]], shape: tuple[int, int], dtype: np.dtype
) -> Iterator[tuple[int, int, Block]]:
    height, width = shape
    for top, col, block in pieces:
        stacked = range(top, top + block.shape[0])
        for panel in range(top // height, stacked[-1] // height + 1):
            rows = blocks.overlap(stacked, range(panel * height, (panel + 1) * height))
            left = panel * DENSE_TILE_WIDTH + col
            part = block[blocks.as_slice(blocks.shift(rows, -top)), : width - left]
            yield rows.start - panel * height, left, part.toarray().astype(dtype, copy=False)
