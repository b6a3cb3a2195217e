"""Taking over the tiles that an interrupted run of the same product finished."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import uuid
from collections.abc import Callable, Iterable

from gcepc_storage import blocks
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.store.tile import Tile
from gcepc_storage.store.transaction import Transaction

from ...planning.layout import Layout
from ...planning.planner import Choice, Grid, may_mirror, rank
from ...planning.workload import Requirements
from ...worker import survey_tasks
from ..factors import Factors
from ..session import Session


def resume(
    run: Session,
    factors: Factors,
    fingerprints: list[str | None],
    requirements: Requirements,
    ranked: list[Choice],
    transaction: Transaction,
) -> tuple[list[Choice], list[Tile]]:
    """Begin the transaction's journal. Returns choices that fit the earlier tiles, and those."""
    load, tiles = ranked[0].layout.load, list[Tile]()
    what: tuple[object, ...] = (
        # An operand that cannot tell whether it has changed matches no earlier one.
        [fingerprint or uuid.uuid4().hex for fingerprint in fingerprints],
        *(factors.flip, requirements.rtol, may_mirror(load, requirements)),
        # Without a query, the recipe is the one that every release has used.
        *(dataclasses.astuple(load.query) if not load.query.plain else ()),
    )
    recipe = hashlib.sha256(repr(what).encode()).hexdigest()
    if earlier := transaction.resume(recipe):
        down, across, *mirrored = earlier.note
        symmetric = mirrored[0] if mirrored else may_mirror(load, requirements)
        grid = Grid((blocks.spans(down), blocks.spans(across)), symmetric)
        ranked = rank(load, run.resources, requirements, grid)
        tiles = _intact(run, ranked[0].layout, transaction.folder, earlier.tiles)
    layout = ranked[0].layout
    edges = ([0, *(panel.stop for panel in side)] for side in (layout.a_panels, layout.b_panels))
    transaction.begin(recipe, [*edges, layout.symmetric], tiles)
    return ranked, tiles


def _stored(layout: Layout, folder: TileFolder, tiles: Iterable[Tile]) -> StoredMatrix:
    load = layout.load
    return StoredMatrix(
        folder.location, load.shape, layout.numerics.dtype, load.sparse_answer, tiles
    )


def assembled(layout: Layout, folder: TileFolder, tiles: list[Tile]) -> StoredMatrix:
    """The product that these tiles, and their mirror images, make."""
    mirrors = [tile.mirrored() for tile in tiles if layout.symmetric and tile.rows != tile.cols]
    return _stored(layout, folder, (tile for tile in tiles + mirrors if tile.entries))


def _intact(run: Session, layout: Layout, folder: TileFolder, tiles: list[Tile]) -> list[Tile]:
    """Those of an earlier run's tiles that read back whole: a crash may have cut some short."""
    found: list[Tile | None] = [tile for tile in tiles if not tile.entries]
    alone = (_stored(layout, folder, [tile]) for tile in tiles if tile.entries)
    checks = [functools.partial(survey_tasks.intact, x, run.budget.slab) for x in alone]
    run.driver.map("check", checks, found.append)
    return [tile for tile in found if tile]


def missing(layout: Layout, done: list[Tile], folder: TileFolder) -> Callable[[int, int], bool]:
    """Tells whether tile (i, j) lies outside all of `done`, which are from coarser grids."""
    earlier = _stored(layout, folder, done)

    def is_missing(i: int, j: int) -> bool:
        row, col = layout.a_panels[i].start, layout.b_panels[j].start
        return not (earlier.tiles and earlier.tiles_in(range(row, row + 1), range(col, col + 1)))

    return is_missing
