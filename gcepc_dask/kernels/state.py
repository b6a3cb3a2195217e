"""The arrays that a long loop has filled so far, as whoever saves and restores them sees them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np


class State(NamedTuple):
    arrays: Callable[[], Sequence[np.ndarray]]
    """All that the loop's steps change. Filling these in place restores it."""
    in_use: Callable[[], Sequence[np.ndarray]]
    """The beginning of each that is worth saving."""
    identity: Sequence[np.ndarray] = ()
    """What gives the steps their meaning, if another machine might compute it otherwise."""

    @classmethod
    def of(cls, arrays: Callable[[], Sequence[np.ndarray]]) -> State:
        return cls(arrays, arrays)
