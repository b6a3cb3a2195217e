"""What is known of whole columns, once their moments have been measured."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from .scaling import Norms

STATISTICS_WIDTH = 9


@dataclasses.dataclass(frozen=True)
class Statistics:
    """An array for each fact, with a number for each column. Zeros stand for an empty column.

    Those after `exponent` are of the column divided by 2^`exponent`, with NaN and infinity as 0.
    """

    height: Any
    """One number; or in `of_finite_values`, one for each column."""
    count: np.ndarray
    """Of the values that are not zero."""
    flaws: np.ndarray
    """How many of those are NaN or infinite."""
    exponent: np.ndarray
    mean: np.ndarray
    mean_rest: np.ndarray
    """Digits of the mean beyond those that a float holds."""
    spread: np.ndarray
    """The sum of the squared distances from the mean."""
    squares: np.ndarray
    """The sum of the squares."""
    finite_mean: np.ndarray
    finite_spread: np.ndarray
    """These two leave NaN and infinity out."""

    @classmethod
    def from_table(cls, table: np.ndarray, height: int) -> Statistics:
        count, flaws, exponent, *rest = table.T
        return cls(height, count, flaws, exponent.astype(np.int32), *rest)

    def to_table(self) -> np.ndarray:
        """With a row for each column, which is how they are stored."""
        fields = dataclasses.fields(self)[1:]
        return np.column_stack([getattr(self, field.name) for field in fields])

    @property
    def norms(self) -> Norms:
        """Of the finite values. A column with only others gets 1, so that scaling keeps them."""
        only_flaws = (self.squares == 0) & (self.flaws > 0)
        return Norms.from_squares(self.squares + only_flaws, self.exponent)

    def of_finite_values(self) -> Statistics:
        """As if each column lacked the positions of its flaws."""
        return dataclasses.replace(
            self,
            height=self.height - self.flaws,
            count=self.count - self.flaws,
            flaws=np.zeros_like(self.flaws),
            mean=self.finite_mean,
            spread=self.finite_spread,
        )

    def spoiled(self, values: np.ndarray) -> np.ndarray:
        """A number for each column, with NaN for those that have a flaw."""
        return np.where(self.flaws > 0, np.nan, values)
