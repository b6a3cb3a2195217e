"""Reading the vectors behind a window of the answer again."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block

from ..metrics.vectors import Vectors
from .shares import Held, Share
from .slabs import STRETCH, encode, slabs


@dataclasses.dataclass(frozen=True)
class RawOperands:
    """A and B before a metric prepares them."""

    a: Windowed
    b: Windowed
    gram: bool
    slab_bytes: int

    def crop(self, rows: range, cols: range) -> RawOperands:
        """Lighter to send, for this window of the answer only."""
        a, b = self.a.crop(self.a.whole[0], rows), self.b.crop(self.b.whole[0], cols)
        return dataclasses.replace(self, a=a, b=b)

    def vectors(self, rows: range, cols: range) -> StoredVectors:
        """Of a window of the answer."""
        down, across = _Panel(self.a, rows, self.slab_bytes), _Panel(self.b, cols, self.slab_bytes)
        return StoredVectors(self, down, across, np.arange(len(rows)))


@dataclasses.dataclass
class _Panel:
    matrix: Windowed
    cols: range
    slab_bytes: int

    @functools.cached_property
    def share(self) -> Share | Held:
        """A small one is read once, when it is first needed."""
        return encode(
            Share.window(self.matrix).columns(self.cols), self.slab_bytes, self.slab_bytes
        )

    def around(self, places: np.ndarray) -> Share | Held:
        return self.share.columns(range(int(places[0]), int(places[-1]) + 1))


@dataclasses.dataclass(frozen=True)
class StoredVectors(Vectors):
    operands: RawOperands
    down: _Panel
    across: _Panel
    rows: np.ndarray
    """The place in `down` of each of the block's rows."""

    def __getitem__(self, rows: slice | np.ndarray) -> StoredVectors:
        """For a block of some of the rows."""
        return dataclasses.replace(self, rows=self.rows[rows])

    def slabs(self, rows: np.ndarray, cols: np.ndarray) -> Iterator[tuple[Block, Block]]:
        rows = self.rows[rows]
        a, b = self.down.around(rows), self.across.around(cols)
        for stretch in blocks.steps(range(a.shape[0]), STRETCH):
            for span in blocks.joined_spans(x.occupied_rows(stretch) for x in (a, b)):
                for slab in slabs(span, [a, b], self.operands.slab_bytes // 4):
                    yield _chosen(a.read(slab), rows), _chosen(b.read(slab), cols)

    def are_one(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        same: np.ndarray = self.down.cols.start + self.rows[rows] == self.across.cols.start + cols
        return same & self.operands.gram


def _chosen(block: Block, places: np.ndarray) -> Block:
    """Of a block whose columns reach from the first of `places` to the last."""
    return block if len(places) == block.shape[1] else block[:, places - places[0]]
