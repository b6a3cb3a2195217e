"""One product from start to finish: stage, plan, resume, compute, and publish."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable

import numpy as np

from gcepc_storage import blocks
from gcepc_storage.errors import AccuracyError, InputError
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.store.tile import Tile
from gcepc_storage.store.transaction import Transaction
from gcepc_storage.windowed import Windowed

from ...kernels.query import Query
from ...kernels.scaling import ldexp
from ...planning.layout import Layout
from ...planning.numerics import largest_sum
from ...planning.plan import Plan, plan_of
from ...planning.planner import choose, rank
from ...planning.workload import Requirements
from ...worker.shares import read_norms
from .. import prepare
from ..factors import Factors, sparse_ids
from ..session import Session
from ..statistics import Statistics
from .resume import assembled, missing, resume
from .rounds import ProductRounds
from .size import warn_of_disk
from .sources import sources_for

_LONG_SECONDS = 30


def readable(run: Session, factors: Factors, folder: TileFolder) -> Factors:
    """The operands where the workers can read them, with their profiles known."""
    return surveyed(run, factors, Query(), folder)[0]


def surveyed(
    run: Session, factors: Factors, query: Query, folder: TileFolder
) -> tuple[Factors, list[Statistics]]:
    """The same, with the statistics of A and, unless it is A, of B, if the metric needs them."""
    staged = [prepare.stage(run.driver, matrix, folder) for matrix in factors.distinct]
    if query.metric == "dot":
        staged = [prepare.profiled(run.driver, matrix, run.budget) for matrix in staged]
        return Factors(staged[0], staged[-1], factors.flip), []
    sides = Factors(staged[0], staged[-1], factors.flip).sides[: 1 if factors.gram else 2]
    found = [Statistics.measure(run.driver, side, folder, run.budget) for side in sides]
    profiles = [statistics.matrix.profile() for statistics in found]
    a = staged[0].replace(known_profile=profiles[0].transposed() if factors.flip else profiles[0])
    b = a if len(staged) == 1 else staged[1].replace(known_profile=profiles[1])
    return Factors(a, b, factors.flip), found


def multiply(
    run: Session,
    given: Factors,
    requirements: Requirements,
    transaction: Transaction,
    resumable: bool,
) -> tuple[StoredMatrix, Plan]:
    """Write the product to the transaction's store. A `resumable` one keeps what is done of it."""
    record, query = run.driver.record, requirements.query
    # Objects in memory are hashed only if that can spare work later. Files are cheap to stamp.
    watched = [matrix for matrix in given.distinct if resumable or matrix.location]
    stamps = [matrix.fingerprint() for matrix in watched]
    factors, statistics = surveyed(run, given, query, transaction.scratch)
    load = factors.workload(query)
    ranked = rank(load, run.resources, requirements)
    if ranked[0].layout.numerics.may_overflow:
        _check_range(run, factors, query, transaction.scratch)
    tiles: list[Tile] = []
    if resumable:
        known = [s or x.fingerprint() for s, x in zip(stamps, factors.distinct, strict=True)]
        ranked, tiles = resume(run, factors, known, requirements, ranked, transaction)
    layout = ranked[0].layout
    if ranked[0].cost.seconds > _LONG_SECONDS and (advice := sparse_ids(given, load)):
        warnings.warn(advice, stacklevel=2)
    warn_of_disk(run, factors, layout, transaction.location, sum(t.entries for t in tiles))
    wanted = missing(layout, tiles, transaction.folder)
    left = layout.tile_count
    if tiles:
        left = sum(wanted(i, j) for i, j in layout.tiles())
    expected = len(tiles) + left
    record.tiles = layout.tile_count
    record.tiles_done = record.tiles_resumed = layout.tile_count - left

    def accept(tile: Tile) -> None:
        if resumable:
            transaction.record(tile)
        tiles.append(tile)
        record.tiles_done += 1

    if left:
        folders = transaction.folder, transaction.scratch
        _compute(run, factors, statistics, layout, folders, wanted, accept)
    # An absent tile reads as zeros, so a store with one missing must never be published.
    assert len(tiles) == expected
    for matrix, stamp in zip(watched, stamps, strict=True):
        if matrix.location and matrix.fingerprint() != stamp:
            raise InputError(
                f"{matrix.location} changed while the product was being computed. Run the call "
                "again, with overwrite=True (--overwrite), once nothing writes to it."
            )
    if expected > left:
        # What the earlier run reached is not on record, only that it met rtol.
        record.bound = max(record.bound, layout.numerics.rtol)
    record.bound = layout.numerics.bound(record.bound)
    answer = assembled(layout, transaction.folder, tiles)
    answer.best_first = query.top_k is not None
    answer.labels = given.a.labels[0 if given.flip else 1], given.b.labels[1]
    forced, entries = bool(requirements.scheme), answer.entries if answer.sparse else None
    plan = plan_of(ranked, run.resources, run.driver.stragglers, forced, entries)
    return transaction.finish(answer), plan


def _compute(
    run: Session,
    factors: Factors,
    statistics: list[Statistics],
    layout: Layout,
    folders: tuple[TileFolder, TileFolder],
    wanted: Callable[[int, int], bool],
    accept: Callable[[Tile], None],
) -> None:
    run.driver.set_lanes(layout.setting.budget.lanes)
    sources = sources_for(run.driver, factors, statistics, layout, folders[1])
    ProductRounds(run.driver, layout, sources, folders, wanted, accept).run()


def _check_range(run: Session, factors: Factors, query: Query, scratch: TileFolder) -> None:
    """Refuse an integer product that does not fit int64."""
    load = factors.workload(Query(dtype=np.dtype(np.float64)))
    sums = largest_sum(load.a, load.b)
    if query.selects:
        # The whole product may not be written, so this goes by the columns' norms alone.
        largest = math.prod(_longest_norm(run, side, scratch) for side in factors.sides)
    else:
        requirements = Requirements(stragglers=run.driver.stragglers, rtol=1e-6)
        rough, tiles = choose(load, run.resources, requirements).layout, list[Tile]()
        _compute(run, factors, [], rough, (scratch, scratch), lambda i, j: True, tiles.append)
        product = prepare.profiled(run.driver, assembled(rough, scratch, tiles), run.budget)
        largest = product.profile().largest + run.driver.record.bound * sums
    if largest >= 2.0**63:
        raise AccuracyError(
            f"The integer product cannot be exact: its entries may reach {largest:.3g}, from sums "
            f"of up to {sums:.3g}, and int64 ends at 9.22e+18. Pass "
            'dtype="float64" (--dtype float64).'
        )


def _longest_norm(run: Session, matrix: Windowed, scratch: TileFolder) -> float:
    panels = list(blocks.steps(matrix.whole[1], 2**19))
    table = prepare.norms(run.driver, matrix, panels, scratch, run.budget)
    found = (read_norms(table, panel) for panel in panels)
    return max(float(ldexp(x.fraction, x.exponent).max()) for x in found) * (1 + 1e-6)
