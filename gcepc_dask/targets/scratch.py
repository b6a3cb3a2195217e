"""What a later task reads again: a response, a partial sum, or candidates for `top_k`."""

from __future__ import annotations

import numpy as np

from gcepc_storage.memory.blocks import Block
from gcepc_storage.store.folder import TileFolder

from .target import Target


class Scratch(Target):
    @classmethod
    def of_shape(
        cls, folder: TileFolder, shape: tuple[int, int], dtype: np.dtype, sparse: bool
    ) -> Scratch:
        """For a block that is a matrix of its own."""
        return cls(folder, range(shape[0]), range(shape[1]), dtype, sparse)

    def _as_stored(self, strip: Block) -> Block:
        return strip
