"""The interface of a rule on pairs."""

from __future__ import annotations

import abc
import dataclasses

import numpy as np

from gcepc_storage.matrices.windowed import Windowed

from ...kernels.pairs import Keys, Pairs


class PairRule(abc.ABC):
    """It travels with every task, so what grows with the answer stays in a store."""

    @abc.abstractmethod
    def restrict(self, pairs: Pairs, rows: range, cols: range) -> Pairs:
        """`pairs`, less those that this rule leaves out of a window of the answer."""

    def crop(self, rows: range, cols: range) -> PairRule:
        """Lighter to send, for this window of the answer only."""
        return self


@dataclasses.dataclass(frozen=True)
class StoredKeys:
    """A number for each row and each column of the answer, as two matrices of one column."""

    rows: Windowed
    columns: Windowed

    def read(self, rows: range, cols: range) -> Keys:
        down, across = self.rows.read(rows, range(1)), self.columns.read(cols, range(1))
        return Keys(True, np.array(down[:, 0]), np.array(across[:, 0]))
