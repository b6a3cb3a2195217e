"""The Lanczos basis in the output's store, pass by pass, so that an interrupted run goes on."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from gcepc_storage.errors import StoreError
from gcepc_storage.memory import blocks
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.store.tile import Tile
from gcepc_storage.store.transaction import Transaction

from .lanczos import Basis

_COUNTS = "multiplied", "length", "passes", "restarts", "rounding"
_VECTORS_IN_A_TILE = 64


class Checkpoint:
    """The journal's note names the tiles that make the basis, and is written after them.

    A pass adds a tile for its block. A restart changes every vector, and replaces all the tiles.
    """

    def __init__(self, transaction: Transaction, recipe: str, samples: Sequence[str]) -> None:
        self._transaction, self._recipe, self._samples = transaction, recipe, samples
        self._earlier = transaction.resume(recipe, samples)
        self._vectors: list[Tile] = []
        self._projected: list[Tile] = []
        self._restarts = 0

    def load(self, basis: Basis) -> bool:
        """Fill `basis` with what an earlier run left, if that is whole and has room there."""
        if not (self._earlier and self._earlier.note):
            return False
        note, tiles = self._earlier.note, {tile.name: tile for tile in self._earlier.tiles}
        (capacity, size), length = basis.vectors.shape, note["length"]
        if min(size, 2 * length - note["multiplied"]) > capacity:
            return False
        # A crash of the machine may have cut any file short.
        with contextlib.suppress(StoreError, KeyError):
            vectors, projected = [tiles[name] for name in note["vectors"]], tiles[note["projected"]]
            for tile in vectors:
                basis.vectors[blocks.as_slice(tile.cols)] = self._read(tile).T
            basis.projected[:length, :length] = self._read(projected)
            for name in _COUNTS:
                setattr(basis, name, note[name])
            self._vectors, self._projected, self._restarts = vectors, [projected], basis.restarts
            self._transaction.begin(self._recipe, note, [*vectors, projected], self._samples)
            return True
        return False

    def save(self, basis: Basis) -> None:
        stale, length = self._projected, basis.length
        if basis.restarts != self._restarts:
            stale, self._vectors, self._restarts = stale + self._vectors, [], basis.restarts
        saved = self._vectors[-1].cols.stop if self._vectors else 0
        for numbers in blocks.steps(range(saved, length), _VECTORS_IN_A_TILE):
            self._vectors.append(self._write(numbers, basis.vectors[blocks.as_slice(numbers)].T))
        self._projected = [self._write(range(length), basis.projected[:length, :length])]
        note: dict[str, Any] = {name: getattr(basis, name) for name in _COUNTS}
        note |= {"vectors": [x.name for x in self._vectors], "projected": self._projected[0].name}
        self._transaction.begin(self._recipe, note, (), self._samples)
        for tile in stale:
            self._transaction.folder.discard(tile.name)

    def _write(self, cols: range, block: np.ndarray) -> Tile:
        panels = [np.ascontiguousarray(block)]
        tile = self._transaction.folder.write(0, cols, panels, np.float64, sparse=False)
        self._transaction.record(tile)
        return tile

    def _read(self, tile: Tile) -> np.ndarray:
        shape, folder = (tile.rows.stop, tile.cols.stop), self._transaction.folder.location
        block: np.ndarray = StoredMatrix(folder, shape, "f8", False, [tile]).read(
            tile.rows, tile.cols
        )
        return block
