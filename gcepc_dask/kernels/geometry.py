"""An entry as a function of two dense vectors, in the one form that a sieve can bound."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Geometry(NamedTuple):
    """A number for each of some vectors. Two of them, x and y, have the entry

        (Σ (x − shift)·(y − shift) · scale·scale − offset·offset) · gain·gain,

    clipped to ± `limit`. An offset is √n times the mean of its vector, once shifted and scaled.
    """

    shift: np.ndarray
    scale: np.ndarray
    offset: np.ndarray
    gain: np.ndarray
    limit: float = np.inf

    @classmethod
    def plain(cls, count: int) -> Geometry:
        """Of the dot product."""
        return cls(np.zeros(count), np.ones(count), np.zeros(count), np.ones(count))
