"""One product from start to finish: stage, plan, resume, compute, and publish."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Callable

import numpy as np

from gcepc_storage.errors import AccuracyError
from gcepc_storage.formats.watch import Watch
from gcepc_storage.matrices.ranking import Ranking
from gcepc_storage.memory import blocks
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.store.tile import Tile
from gcepc_storage.store.transaction import Transaction

from ...coding.scheme import mixes
from ...collectors.pairs.pair_rule import PairRule
from ...methods import METHODS
from ...metrics.table import ColumnTable
from ...planning.explaining import plan_of
from ...planning.layout import Layout
from ...planning.numerics import largest_sum
from ...planning.plan import Plan
from ...planning.planner import Planner
from ...planning.workload import Requirements
from ...query import Query
from ...stages.profiling import profiled
from ..empty_lines import advice_on_ids, check_empty_lines
from ..factors import Factors
from ..gaps import compared
from ..relay import Relay
from ..session import Session
from ..staging import hidden_arguments
from ..survey import Survey
from .resume import assembled, check_unchanged, missing, resume
from .rounds import ProductRounds
from .size import check_disk
from .tile_tasks import TileTasks
from .wanted_pairs import WantedPairs

_LONG_SECONDS = 30


def multiply(
    session: Session,
    given: Factors,
    requirements: Requirements,
    transaction: Transaction,
    resumable: bool,
) -> tuple[StoredMatrix, Plan]:
    """Write the product to the transaction's store. A `resumable` one keeps what is done of it."""
    record, query, scratch = session.driver.record, requirements.query, transaction.scratch
    given = compared(given, query)
    watches = [Watch(matrix) for matrix in given.inputs]
    survey = Survey(session, given, query, scratch)
    pairs = WantedPairs(query, survey.factors, given.labels)
    workload = survey.factors.workload(query)
    planner = Planner(workload, session.resources, requirements, [*METHODS.values()])
    ranked = planner.rank()
    if ranked[0].layout.numerics.sums_may_wrap:
        _check_range(session, survey, query, scratch)
    tiles: list[Tile] = []
    if resumable:
        ranked, tiles = resume(
            session, survey.factors, watches, pairs.recipe, planner, ranked, transaction
        )
    layout = ranked[0].layout
    check_empty_lines(given, workload, layout.offset_bytes)
    if ranked[0].seconds > _LONG_SECONDS and (advice := advice_on_ids(given, workload)):
        warnings.warn(advice, stacklevel=2)
    check_disk(session, survey.factors, layout, transaction.location, sum(t.entries for t in tiles))
    if isinstance(transaction, Relay):
        check_disk(session, survey.factors, layout, transaction.destination, 0)
    survey.warn_of_dropped_nan()
    wanted = missing(layout, tiles, transaction.folder)
    left = sum(wanted(i, j) for i, j in layout.tiles()) if tiles else layout.tile_count
    is_resumed = bool(tiles)
    record.tiles = layout.tile_count
    record.tiles_done = record.tiles_resumed = layout.tile_count - left

    def accept(written: list[Tile]) -> None:
        for tile in written if resumable else ():
            transaction.record(tile)
        tiles.extend(written)
        record.tiles_done += 1

    if left:
        tasks = _tasks(
            session, survey, layout, pairs.rules(scratch), transaction.folder, scratch, wanted
        )
        ProductRounds(session.driver, tasks, wanted, accept).run()
    # An absent tile reads as zeros, so a store with one missing must never be published.
    assert record.tiles_done == record.tiles
    check_unchanged(watches, transaction, "the product was being computed")
    if is_resumed:
        # What the earlier run reached is not on record, only that it met rtol.
        record.bound = max(record.bound, layout.numerics.rtol)
    record.bound = layout.numerics.bound(record.bound)
    answer = assembled(layout, transaction.folder, tiles)
    answer.best_first, answer.labels = query.top_k is not None, given.labels
    answer.ranking = Ranking(query.order, query.top_k)
    forced, entries = bool(requirements.scheme), answer.entries if answer.sparse else None
    plan = plan_of(ranked, session.resources, session.driver.stragglers, forced, entries)
    staged = hidden_arguments(session, given, out=isinstance(transaction, Relay))
    return transaction.finish(answer), dataclasses.replace(plan, staged=staged)


def _tasks(
    session: Session,
    survey: Survey,
    layout: Layout,
    pair_rules: tuple[PairRule, ...],
    folder: TileFolder,
    scratch: TileFolder,
    wanted: Callable[[int, int], bool],
) -> TileTasks:
    """Run the stages that the layout's method needs, for the tiles that are `wanted`."""
    session.driver.set_lanes(layout.setting.budget.lanes)
    operands = survey.operands(layout.numerics.scaled, mixes(layout.scheme))
    method = METHODS[layout.method.name](layout, operands, scratch)
    tiles = (tile for group in layout.groups() for tile in group if wanted(*tile))
    method.prepare(dataclasses.replace(session.workers, budget=layout.setting.budget), tiles)
    return TileTasks(method, pair_rules, folder)


def _check_range(session: Session, survey: Survey, query: Query, scratch: TileFolder) -> None:
    """Refuse an integer product that does not fit int64."""
    workload = survey.factors.workload(Query(dtype=np.dtype(np.float64)))
    sums = largest_sum(workload.a, workload.b)
    if query.selects:
        # The whole product may not be written, so this goes by the columns' norms alone.
        largest = math.prod(map(_longest_norm, survey.tables(mixed=False)))
    else:
        requirements = Requirements(stragglers=session.driver.stragglers, rtol=1e-6)
        planner = Planner(workload, session.resources, requirements, [*METHODS.values()])
        rough, tiles = planner.rank()[0].layout, list[Tile]()
        tasks = _tasks(session, survey, rough, (), scratch, scratch, lambda i, j: True)
        ProductRounds(session.driver, tasks, lambda i, j: True, tiles.extend).run()
        product = profiled(session.workers, assembled(rough, scratch, tiles))
        largest = product.profile().largest + session.driver.record.bound * sums
    if largest >= 2.0**63:
        raise AccuracyError(
            f"The integer product cannot be exact: its entries may reach {largest:.3g}, from sums "
            f"of up to {sums:.3g}, and int64 ends at 9.22e+18. Pass "
            'dtype="float64" (--dtype float64).'
        )


def _longest_norm(table: ColumnTable) -> float:
    steps = blocks.steps(table.statistics.whole[0], 2**19)
    return max(float(table.read(cols).norms.to_floats().max()) for cols in steps) * (1 + 1e-6)
