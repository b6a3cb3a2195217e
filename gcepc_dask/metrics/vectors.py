"""The operands' own vectors, for a metric whose sums do not tell everything."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Iterator

import numpy as np

from gcepc_storage.memory.blocks import Block


class Vectors(abc.ABC):
    """Those behind one block of the answer, whose rows and columns count from its corner."""

    @abc.abstractmethod
    def slabs(self, rows: np.ndarray, cols: np.ndarray) -> Iterator[tuple[Block, Block]]:
        """The columns of A and of B for these rising rows and columns, as the user gave them.

        They come side by side, some positions at a time. Those at which all are 0 may be missing.
        """

    @abc.abstractmethod
    def are_one(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """For each pair of a row and a column, whether it is a vector of AᵀA with itself."""


@dataclasses.dataclass(frozen=True)
class HeldVectors(Vectors):
    """The columns of two blocks in memory."""

    a: Block
    b: Block

    def slabs(self, rows: np.ndarray, cols: np.ndarray) -> Iterator[tuple[Block, Block]]:
        yield self.a[:, rows], self.b[:, cols]

    def are_one(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return np.zeros(len(rows), bool)
