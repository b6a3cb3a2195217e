"""A job's operands where the workers can read them, and what has been measured of them."""

from __future__ import annotations

import functools
import warnings

from gcepc_storage.messages import brief
from gcepc_storage.store.folder import TileFolder

from ..methods.method import Operands
from ..metrics.table import ColumnTable
from ..query import Query
from ..stages.copying import copied
from ..stages.profiling import profiled
from ..stages.statistics import COLUMN_BYTES, StoredStatistics, stored_statistics
from .empty_lines import check_empty_lines
from .factors import Factors
from .gaps import remedy_for_gaps
from .nearly_zero import sparse_if_faster
from .resolving import WorkersResolver
from .session import Session


class Survey:
    """`factors` are the `given` ones once they are staged, with their profiles known."""

    def __init__(self, session: Session, given: Factors, query: Query, scratch: TileFolder) -> None:
        self._workers, self._query, self._scratch = session.workers, query, scratch
        self.given = given
        resolver = WorkersResolver(session, scratch)
        readable = [resolver.operand(matrix) for matrix in given.distinct]
        staged = sparse_if_faster(readable, query, lambda x: copied(self._workers, [x], scratch)[0])
        self.factors = Factors(staged[0], staged[-1], given.flip)
        if query.metric.is_the_sum:
            staged = [profiled(self._workers, matrix) for matrix in staged]
        else:
            # The pass that a metric needs in any case gives the profiles too.
            of_a, of_b = (found.matrix.profile() for found in self.statistics)
            profiles = of_a.transposed() if given.flip else of_a, of_b
            staged = [x.replace(known_profile=p) for x, p in zip(staged, profiles, strict=False)]
        for matrix, view in zip(given.distinct, staged, strict=True):
            if view.sparse == matrix.sparse:
                resolver.remember_profile(matrix, view)
        masks = (resolver.by_rows(resolver.operand(x)) for x in given.restrictions.matrices)
        self.factors = given.with_inputs([*staged, *(profiled(self._workers, x) for x in masks)])

    @functools.cached_property
    def statistics(self) -> tuple[StoredStatistics, StoredStatistics]:
        """Of the columns of A and of B, which are measured when they are first asked for."""
        sides = self.factors.sides[: 1 if self.factors.gram else 2]
        if all(side.known_profile for side in sides):
            columns = sum(side.shape[1] for side in sides)
            check_empty_lines(self.given, self.factors.workload(), COLUMN_BYTES * columns)
        found = [stored_statistics(self._workers, side, self._scratch) for side in sides]
        return found[0], found[-1]

    def tables(self, mixed: bool) -> list[ColumnTable]:
        metric, height = self._query.metric, self.factors.b.shape[0]
        return [ColumnTable(metric, found.table, height, mixed) for found in self.statistics]

    def operands(self, scaled: bool, mixed: bool) -> Operands:
        return Operands(*self.factors.sides, self.tables(mixed) if scaled else ())

    def warn_of_dropped_nan(self) -> None:
        """A selection keeps no NaN, so a vector with one would vanish from it without a trace."""
        query, sound = self._query, (not x.profile().nonfinite for x in self.factors.distinct)
        harmless = query.metric.counts_positions or query.metric.skips_gaps
        if not query.selects or harmless or all(sound):
            return
        sides = zip("a" if self.factors.gram else "ab", self.statistics, strict=False)
        for (name, found), labels in zip(sides, self.given.labels, strict=False):
            if count := found.flaws.columns:
                first = int(found.flaws.first)
                example = brief(labels.arrow[first].as_py()) if labels else f"number {first:,}"
                warnings.warn(
                    f"{count:,} of the {found.matrix.shape[1]:,} vectors of {name} "
                    f"{'holds' if count == 1 else 'hold'} NaN or infinity, such as {example}. "
                    "Entries that depend on those come out as NaN, which a selection drops. "
                    + remedy_for_gaps(query),
                    stacklevel=2,
                )
