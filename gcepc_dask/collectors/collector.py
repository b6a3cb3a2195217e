"""The interface of a collector."""

from __future__ import annotations

import abc
from collections.abc import Iterable, Iterator

from gcepc_storage.memory.blocks import Block

from ..kernels.selection import side_by_side


class Collector(abc.ABC):
    """Rows and columns are those of the whole answer."""

    @abc.abstractmethod
    def collect(self, strips: Iterable[Block], rows: range, cols: range) -> Iterator[Block]:
        """What is kept of each strip of a window's entries, from top to bottom."""

    def merge(self, earlier: Block, later: Block) -> Block:
        """What is kept of some rows, given what was kept of two sets of their columns."""
        return side_by_side(earlier, later)
