"""The names of a matrix's rows or columns."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np


class Labels:
    """One name for each line of an axis, read when it is first needed.

    Parameters
    ----------
    read
        Gives the names as one PyArrow array of `large_string` or `int64`, without nulls.
    keyed
        Whether they come from a table. They are then distinct and sorted, and two operands that
        both have such names are joined by them. Otherwise they may repeat, and only describe.
    """

    def __init__(self, length: int, read: Callable[[], Any], keyed: bool = False) -> None:
        self.length, self._read, self.keyed = length, read, keyed

    @classmethod
    def of(cls, names: Any, keyed: bool = False) -> Labels:
        """From a PyArrow array that is in memory."""
        return cls(len(names), functools.partial(_itself, names), keyed)

    @functools.cached_property
    def arrow(self) -> Any:
        return self._read()

    def find(self, name: str) -> np.ndarray:
        """The positions of a name, which for integers is written in digits."""
        import pyarrow.compute as pc

        found: np.ndarray = pc.indices_nonzero(
            pc.equal(self.arrow.cast("large_string"), name)
        ).to_numpy()
        return found.astype(np.int64)

    def position(self, name: str, axis: str) -> int:
        if len(found := self.find(name)) != 1:
            raise KeyError(f"{len(found) or 'No'} {axis}s have the label {name!r}.")
        return int(found[0])

    def to_numpy(self) -> np.ndarray:
        """As int64, or as `str` objects."""
        names: np.ndarray = self.arrow.to_numpy(zero_copy_only=False)
        return names


def _itself(names: Any) -> Any:
    return names
