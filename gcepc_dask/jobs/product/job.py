"""One product from start to finish: stage, plan, resume, compute, and publish."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Sequence

import numpy as np

from gcepc_storage import blocks
from gcepc_storage.errors import AccuracyError, InputError
from gcepc_storage.matrix import Windowed
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.store.tile import Tile
from gcepc_storage.store.transaction import Transaction

from ...planning.layout import Layout
from ...planning.numerics import largest_sum
from ...planning.plan import Plan, plan_of
from ...planning.planner import Choice, choose, rank
from ...planning.workload import Requirements, Workload
from ...worker import tasks
from .. import prepare
from ..factors import Factors
from ..session import Session
from .rounds import ProductRounds, Side


def readable(run: Session, factors: Factors, folder: TileFolder) -> Factors:
    """The operands where the workers can read them, with their profiles known."""
    staged = [prepare.stage(run.driver, matrix, folder) for matrix in factors.distinct]
    staged = [prepare.profiled(run.driver, matrix, run.budget) for matrix in staged]
    return Factors(staged[0], staged[-1], factors.flip)


def multiply(
    run: Session,
    given: Factors,
    requirements: Requirements,
    transaction: Transaction,
    resumable: bool,
) -> tuple[StoredMatrix, Plan]:
    """Write the product to the claimed store. A `resumable` one keeps what is done of it."""
    record = run.driver.record
    # Objects in memory are hashed only if that can spare work later. Files are cheap to stamp.
    watched = [matrix for matrix in given.distinct if resumable or matrix.location]
    stamps = [matrix.fingerprint() for matrix in watched]
    factors = readable(run, given, transaction.scratch)
    load = factors.workload()
    ranked = rank(load, run.resources, requirements)
    if ranked[0].layout.numerics.may_overflow:
        _check_range(run, factors, transaction.scratch)
    tiles: list[Tile] = []
    if resumable:
        known = [
            stamp or x.fingerprint() for stamp, x in zip(stamps, factors.distinct, strict=True)
        ]
        what = known, factors.flip, requirements.rtol, ranked[0].layout.symmetric
        recipe = hashlib.sha256(repr(what).encode()).hexdigest()
        if earlier := transaction.resume(recipe):
            grid = blocks.spans(earlier.note[0]), blocks.spans(earlier.note[1])
            ranked = rank(load, run.resources, requirements, grid)
            tiles = _intact(run, ranked[0].layout, transaction.folder, earlier.tiles)
        sides = ranked[0].layout.a_panels, ranked[0].layout.b_panels
        transaction.begin(recipe, [[0, *(panel.stop for panel in side)] for side in sides], tiles)
    layout = ranked[0].layout
    done = StoredMatrix(transaction.location, load.shape, layout.numerics.dtype, load.sparse, tiles)
    wanted = _missing(layout, done)
    left = layout.tile_count
    if tiles:
        left = sum(wanted(i, j) for group in layout.groups() for i, j in group)
        # What the earlier run reached is not on record, only that it met rtol.
        record.bound = requirements.rtol
    expected = len(tiles) + left
    record.tiles = layout.tile_count
    record.tiles_done = record.tiles_resumed = layout.tile_count - left

    def accept(tile: Tile) -> None:
        if resumable:
            transaction.record(tile)
        tiles.append(tile)
        record.tiles_done += 1

    if left:
        _compute(run, factors, layout, (transaction.folder, transaction.scratch), wanted, accept)
    # An absent tile reads as zeros, so a store with one missing must never be published.
    assert len(tiles) == expected
    for matrix, stamp in zip(watched, stamps, strict=True):
        if matrix.location and matrix.fingerprint() != stamp:
            raise InputError(
                f"{matrix.location} changed while the product was being computed. Run the call "
                "again, with overwrite=True (--overwrite), once nothing writes to it."
            )
    if layout.numerics.exact:
        record.bound = 0.0
    plan = plan_of(ranked, run.resources, run.driver.stragglers, forced=bool(requirements.scheme))
    return transaction.finish(_assembled(layout, transaction.folder, tiles)), plan


def _compute(
    run: Session,
    factors: Factors,
    layout: Layout,
    folders: tuple[TileFolder, TileFolder],
    wanted: Callable[[int, int], bool],
    accept: Callable[[Tile], None],
) -> None:
    driver, scratch, budget = run.driver, folders[1], layout.budget
    driver.set_lanes(budget.lanes)

    def side(matrix: Windowed, panels: Sequence[range], retile: bool) -> Side:
        if retile:
            matrix = prepare.retile(driver, matrix, panels, scratch, budget)
        scaled = layout.numerics.scaled
        return Side(
            matrix, prepare.norms(driver, matrix, panels, scratch, budget) if scaled else None
        )

    assert isinstance(factors.a, Windowed) and isinstance(factors.b, Windowed)
    a = side(
        factors.a.transposed() if factors.flip else factors.a,
        layout.occupied_panels(0),
        layout.retile[0],
    )
    b = a if layout.symmetric else side(factors.b, layout.occupied_panels(1), layout.retile[1])
    ProductRounds(driver, layout, (a, b), folders, wanted, accept).run()


def _assembled(layout: Layout, folder: TileFolder, tiles: list[Tile]) -> StoredMatrix:
    mirrors = [tile.mirrored() for tile in tiles if layout.symmetric and tile.rows != tile.cols]
    load, filled = layout.load, (tile for tile in tiles + mirrors if tile.entries)
    return StoredMatrix(folder.location, load.shape, layout.numerics.dtype, load.sparse, filled)


def _intact(run: Session, layout: Layout, folder: TileFolder, tiles: list[Tile]) -> list[Tile]:
    """Those of an earlier run's tiles that read back whole: a crash may have cut some short."""
    whole = _assembled(layout, folder, tiles)
    crops = (whole.crop(tile.rows, tile.cols) for tile in tiles if tile.entries)
    found: list[Tile | None] = [tile for tile in tiles if not tile.entries]
    checks = [functools.partial(tasks.intact, crop, run.budget.slab) for crop in crops]
    run.driver.map("check", checks, found.append)
    return [tile for tile in found if tile]


def _missing(layout: Layout, done: StoredMatrix) -> Callable[[int, int], bool]:
    """Tells whether tile (i, j) lies outside all tiles of `done`, which are from coarser grids."""

    def missing(i: int, j: int) -> bool:
        row, col = layout.a_panels[i].start, layout.b_panels[j].start
        return not done.tiles_in(range(row, row + 1), range(col, col + 1))

    return missing


def _check_range(run: Session, factors: Factors, scratch: TileFolder) -> None:
    """Refuse an integer product that does not fit int64, by computing it roughly first."""
    load, record = factors.workload(), run.driver.record
    a, b = (dataclasses.replace(x, dtype=np.dtype(np.float64)) for x in (load.a, load.b))
    requirements = Requirements(stragglers=run.driver.stragglers, rtol=1e-6)
    rough: Choice = choose(Workload(a, b, load.gram), run.resources, requirements)
    tiles: list[Tile] = []
    _compute(run, factors, rough.layout, (scratch, scratch), lambda i, j: True, tiles.append)
    product = _assembled(rough.layout, scratch, tiles)
    largest = prepare.profiled(run.driver, product, run.budget).profile().largest
    if largest + record.bound * largest_sum(a, b) >= 2.0**63:
        raise AccuracyError(
            f"The integer product cannot be exact: its entries reach {largest:.3g}, from sums of "
            f"up to {largest_sum(a, b):.3g}, and int64 ends at 9.22e+18. Convert an operand to "
            "float64."
        )
