"""How a tile's sums become its entries."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block, without_zeros

from ..kernels.quotient import Quotient
from ..kernels.rules import STRIP_BYTES
from ..kernels.scaling import Noise
from ..kernels.selection import Rule
from ..metrics.table import ColumnTable
from ..targets.answer import check_range
from .stored_vectors import RawOperands
from .sums import Pruning


class Finish:
    """Leaves the sums as they are. Rows and columns are those of the whole answer."""

    def apply(self, strips: Iterable[Block], rows: range, cols: range) -> Iterator[Block]:
        """The entries of a window, from the strips of its sums."""
        return iter(strips)

    def pruning(self, rule: Rule, floors: np.ndarray, rows: range, cols: range) -> Pruning:
        """Which sums a search must give, for entries that `rule` keeps from `floors` on."""
        return Pruning(rule, floors, Quotient())


class Filling(NamedTuple):
    """For a metric whose sums of 0 are entries too: which of those may be kept."""

    least_merit: float
    absolute: bool


@dataclasses.dataclass(frozen=True)
class MetricFinish(Finish):
    """For the sums of columns that these tables prepared."""

    down: ColumnTable
    across: ColumnTable
    noise: Noise
    may_overflow: bool
    filling: Filling | None = None
    raw: RawOperands | None = None
    """For a metric that reads vectors."""
    doubt: float = 0.0
    """As `Metric.revise` takes it."""
    _last_read: dict[tuple[range, range], tuple[Any, Any]] = dataclasses.field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    def _columns(self, rows: range, cols: range) -> tuple[Any, Any]:
        """A window is pruned and then finished, and its tables are read once for both."""
        if (rows, cols) not in self._last_read:
            self._last_read.clear()
            self._last_read[rows, cols] = self.down.read(rows), self.across.read(cols)
        return self._last_read[rows, cols]

    def apply(self, strips: Iterable[Block], rows: range, cols: range) -> Iterator[Block]:
        metric, top = self.down.metric, 0
        down, across = self._columns(rows, cols)
        vectors = self.raw.vectors(rows, cols) if self.raw else None
        if self.filling:
            strips = _filled(strips, ~(metric.least_sums(down, across, *self.filling) > 0))
        for sums in strips:
            was_finite = np.isfinite(blocks.values(sums)) if self.may_overflow else None
            own = slice(top, top + sums.shape[0])
            entries = metric.finish(sums, down[own], across, self.noise)
            if vectors:
                metric.revise(entries, down[own], across, vectors[own], self.doubt)
            if was_finite is not None:
                check_range(was_finite, entries)
            top += sums.shape[0]
            keeps_zeros = metric.is_distance or not sp.issparse(entries)
            yield entries if keeps_zeros else without_zeros(entries)

    def pruning(self, rule: Rule, floors: np.ndarray, rows: range, cols: range) -> Pruning:
        metric, (down, across) = self.down.metric, self._columns(rows, cols)
        if not self.filling:
            return Pruning(rule, floors, metric.quotient(down, across))
        # The sums do not rank the entries, so all that may reach the threshold are wanted.
        least = metric.least_sums(down, across, *self.filling)
        every = Rule(len(cols), -math.inf, -math.inf, rule.pairs, rule.order)
        return Pruning(every, np.where(least > 0, least, -math.inf), Quotient())


def _filled(strips: Iterable[Block], needs_zeros: np.ndarray) -> Iterator[Block]:
    """The strips, made dense around the rows that need their sums of 0."""
    top = 0
    for strip in strips:
        own, top = needs_zeros[top : top + strip.shape[0]], top + strip.shape[0]
        if not (sp.issparse(strip) and own.any()):
            yield strip
            continue
        height = max(1, STRIP_BYTES // (strip.shape[1] * strip.dtype.itemsize))
        for rows in blocks.steps(range(strip.shape[0]), height):
            part = blocks.row_view(strip, rows)
            yield part.toarray() if own[blocks.as_slice(rows)].any() else part
