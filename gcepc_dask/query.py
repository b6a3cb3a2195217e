"""What is asked of a product beyond its operands: a metric, a selection and a dtype."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np

from gcepc_storage.matrices.ranking import Order

from .collectors.collector import Collector
from .collectors.everything import Everything
from .collectors.pairs.pair_rule import PairRule
from .collectors.threshold import Threshold
from .collectors.top_k import TopK
from .metrics import DOT
from .metrics.metric import Metric


@dataclasses.dataclass(frozen=True)
class Query:
    """`crossprod` describes the fields."""

    metric: Metric[Any] = DOT
    top_k: int | None = None
    threshold: float | None = None
    diagonal: bool = True
    dtype: np.dtype | None = None
    absolute: bool = False
    upper: bool = False
    restrictions: tuple[str, ...] = ()
    """The names of those among mask, exclude and within that were given."""
    lopsided: bool = False
    """Whether they may allow (i, j) and not (j, i)."""
    nan_as_zero: bool = False
    """For missing="zero". The other way with missing values is a metric of its own."""

    @property
    def order(self) -> Order:
        if self.metric.is_distance:
            return Order.SMALLEST
        return Order.MAGNITUDE if self.absolute else Order.LARGEST

    @property
    def least_merit(self) -> float:
        """The threshold, as `Order.merits` are compared with it."""
        if self.threshold is None:
            return -math.inf
        return -self.threshold if self.order is Order.SMALLEST else self.threshold

    @property
    def selects(self) -> bool:
        """Whether only some entries are kept, in a sparse answer."""
        by_pair = self.upper or bool(self.restrictions) or not self.diagonal
        return self.top_k is not None or self.threshold is not None or by_pair

    @property
    def needs_every_sum(self) -> bool:
        """Whether pairs of vectors with no position in common are kept as a rule."""
        return self.metric.fills_zeros and (self.metric.is_distance or self.least_merit <= 0)

    @property
    def symmetric(self) -> bool:
        """Whether the upper tiles are enough, if both operands are one."""
        return self.metric.symmetric and not (self.top_k or self.lopsided)

    @property
    def recipe(self) -> tuple[object, ...]:
        """Its part of what a job is resumed by. Interrupted jobs have this very form on record."""
        if self.metric.is_the_sum and not self.selects and self.dtype is None:
            return ()
        first = self.metric.name, self.top_k, self.threshold, self.diagonal, self.dtype
        return (*first, *self.qualifiers)

    @property
    def qualifiers(self) -> tuple[str, ...]:
        """The further arguments that were given, in words."""
        given = {"absolute": self.absolute, "upper": self.upper}
        given["missing=zero"] = self.nan_as_zero
        return *filter(given.get, given), *self.metric.qualifiers, *self.restrictions

    def collector(
        self, dtype: np.dtype, slack: float, pair_rules: tuple[PairRule, ...]
    ) -> Collector:
        """For entries of `dtype`. `Threshold` describes the rest."""
        if not self.selects:
            return Everything()
        if self.top_k is None:
            return Threshold(dtype, self.least_merit, slack, pair_rules, self.order)
        return TopK(dtype, self.least_merit, slack, pair_rules, self.order, k=self.top_k)
