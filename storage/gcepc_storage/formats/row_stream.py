"""Files that give their rows in order, so that making tiles of them needs no sorting."""

from __future__ import annotations

import abc
import collections
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from ..matrices.matrix import DENSE_TILE_WIDTH
from ..matrices.profile import Profile
from ..memory import blocks
from ..memory.blocks import Block
from ..memory.entries import Entries, block_entries
from .files import changed
from .sequential import Sequential

T = TypeVar("T")
U = TypeVar("U")

_THREADS = 2

_MOST_PANELS = 64
"""Tiles grow side by side, and only so many can be open. A wider table gets wider tiles."""


class RowStream(Sequential):
    @abc.abstractmethod
    def row_blocks(self) -> Iterator[Block]:
        """One pass, as blocks of whole rows from the top down. Sparse ones are sorted CSR."""

    def _placed(self) -> Iterator[tuple[int, Block]]:
        """The blocks, each after the number of its first row."""
        top = 0
        for block in self.row_blocks():
            if top + block.shape[0] > self.shape[0] or block.shape[1] != self.shape[1]:
                raise changed(self.location)
            if block.shape[0]:
                yield top, block
            top += block.shape[0]
        if top != self.shape[0]:
            raise changed(self.location)

    def batches(self) -> Iterator[Entries]:
        return (block_entries(top, 0, block) for top, block in self._placed())

    def measure(self) -> Profile:
        profile = Profile.empty(self.shape)
        for top, block in self._placed():
            profile.add_block(block, top, 0)
        return profile

    def _load_rows(self, rows: range) -> Block:
        if self.sparse:
            return super()._load_rows(rows)
        loaded = blocks.allocate((len(rows), self.shape[1]), self.dtype)
        for top, block in self._placed():
            if wanted := blocks.overlap(rows, range(top, top + len(block))):
                place, part = (blocks.as_slice(blocks.shift(wanted, -x)) for x in (rows.start, top))
                loaded[place] = block[part]
        return loaded

    def tile_pieces(self) -> Generator[tuple[int, int, Block], None, None]:
        width = max(DENSE_TILE_WIDTH, -(-self.shape[1] // _MOST_PANELS))
        for top, block in self._placed():
            if self.sparse:
                yield top, 0, block
                continue
            for panel in blocks.steps(range(self.shape[1]), width):
                yield top, panel.start, block[:, blocks.as_slice(panel)]


def in_threads(work: Callable[[T], U], items: Iterable[T]) -> Iterator[U]:
    """As `map`, but a few items ahead. NumPy and PyArrow let threads run side by side."""
    coming: collections.deque[Future[U]] = collections.deque()
    with ThreadPoolExecutor(_THREADS, "gcepc-parse") as pool:
        for item in items:
            coming.append(pool.submit(work, item))
            if len(coming) > _THREADS:
                yield coming.popleft().result()
        while coming:
            yield coming.popleft().result()
