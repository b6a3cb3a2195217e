"""The tasks that rank an operand's vectors, and write the ranks as tiles."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Sequence

from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.tile import Tile
from gcepc_storage.transforms.ranks import rank_dtype

from ..kernels.ranks import ranks_among, ranks_of_rows
from .context import while_wanted
from .shares import Share
from .slabs import built

Window = tuple[range, range]


@dataclasses.dataclass(frozen=True)
class Ranker:
    matrix: Windowed
    folder: TileFolder
    length: int
    """Of a vector."""
    capacity: int
    """The most values that a task ranks at a time."""

    def crop(self, rows: range, cols: range) -> Ranker:
        """Lighter to send, for this window only."""
        return dataclasses.replace(self, matrix=self.matrix.crop(rows, cols))

    def rows(self, rows: range) -> Tile:
        """For vectors that are rows."""
        cols = self.matrix.whole[1]
        slabs = self.matrix.slabs(rows, cols, self._slab_bytes)
        vectors = while_wanted(self.matrix.read(slab, cols) for slab in slabs)
        return self._write((rows, cols), map(ranks_of_rows, vectors))

    def columns(self, cols: range) -> Tile:
        """For dense vectors that are columns, and that fit in memory together."""
        vectors = built(Share.window(self.matrix).columns(cols), self._slab_bytes)
        return self._write((self.matrix.whole[0], cols), [ranks_of_rows(vectors.T).T])

    def part(self, part: Window, parts: Sequence[Window]) -> Tile:
        """For one of the `parts` of a vector that does not fit in memory."""
        pieces = (self.matrix.read(*window) for window in parts)
        ranks = ranks_among(self.matrix.read(*part), while_wanted(pieces), self.length)
        return self._write(part, [ranks])

    @property
    def _slab_bytes(self) -> int:
        return self.capacity * blocks.entry_bytes(self.matrix.dtype, self.matrix.sparse)

    def _write(self, window: Window, ranks: Iterable[Block]) -> Tile:
        rows, cols = window
        dtype = rank_dtype(self.length)
        return self.folder.write(rows.start, cols, ranks, dtype, self.matrix.sparse)
