"""The interface of a target."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np

from gcepc_storage.memory.blocks import Block
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.store.tile import Tile

from ..kernels.accumulators import to_sparse


@dataclasses.dataclass(frozen=True)
class Target(abc.ABC):
    """Where a tile is written, and as what."""

    folder: TileFolder
    rows: range
    cols: range
    dtype: np.dtype
    sparse: bool

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.cols)

    @abc.abstractmethod
    def _as_stored(self, strip: Block) -> Block: ...

    def write(self, strips: Iterable[Block]) -> StoredMatrix:
        """Write the tile from its strips, and return a matrix of that one tile."""
        return self.stored([self.write_from(0, strips)])

    def write_from(self, top: int, strips: Iterable[Block]) -> Tile:
        """Write some of its rows, from `top` on, as a tile of their own."""
        with self.folder.writer(
            self.rows.start + top, self.cols, self.dtype, self.sparse
        ) as writer:
            for strip in strips:
                writer.append(self._as_stored(to_sparse(strip) if self.sparse else strip))
        return writer.tile

    def stored(self, tiles: Sequence[Tile]) -> StoredMatrix:
        """The matrix of tiles that hold all the rows between them."""
        assert sum(len(tile.rows) for tile in tiles) == len(self.rows)
        shape = self.rows.stop, self.cols.stop
        return StoredMatrix(self.folder.location, shape, self.dtype, self.sparse, tiles)
