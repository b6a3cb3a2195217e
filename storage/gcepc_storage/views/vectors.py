"""A number for each row or column, which a view takes along to the workers."""

from __future__ import annotations

import abc
import dataclasses

import numpy as np

from ..matrices.windowed import Windowed
from ..memory import blocks


class Vector(abc.ABC):
    @abc.abstractmethod
    def __len__(self) -> int: ...

    @abc.abstractmethod
    def read(self, span: range) -> np.ndarray:
        """The caller must not change it."""

    def crop(self, span: range) -> Vector:
        """Possibly lighter to send, for a reader of this span only."""
        return self


@dataclasses.dataclass(frozen=True)
class HeldVector(Vector):
    """One that travels with the tasks."""

    numbers: np.ndarray
    first: int = 0

    def __len__(self) -> int:
        return len(self.numbers)

    def read(self, span: range) -> np.ndarray:
        return self.numbers[blocks.as_slice(blocks.shift(span, -self.first))]

    def crop(self, span: range) -> Vector:
        return HeldVector(self.read(span), span.start)


class StoredVector(Vector):
    """One that is too long for that, as a stored matrix of one column."""

    def __init__(self, stored: Windowed) -> None:
        self._stored = stored
        self._last: tuple[range, np.ndarray] | None = None

    def __reduce__(self) -> tuple[type, tuple[Windowed]]:
        return StoredVector, (self._stored,)

    def __len__(self) -> int:
        return self._stored.shape[0]

    def read(self, span: range) -> np.ndarray:
        # Every slab asks for the same columns.
        last = self._last
        if last is None or last[0] != span:
            last = self._last = span, self._stored.read(span, range(1))[:, 0]
        return last[1]
