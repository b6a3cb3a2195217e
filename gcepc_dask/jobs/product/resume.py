"""Taking over the tiles that an interrupted run of the same product finished."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import uuid
import warnings
from collections.abc import Callable, Iterable

from gcepc_storage.errors import InputError
from gcepc_storage.formats.watch import Watch
from gcepc_storage.matrices.matrix import Matrix
from gcepc_storage.memory import blocks
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.store.tile import Tile
from gcepc_storage.store.transaction import Transaction

from ...planning.layout import Layout
from ...planning.planner import Begun, Choice, Planner
from ...worker import survey_tasks
from ..factors import Factors
from ..session import Session


def resume(
    session: Session,
    factors: Factors,
    watches: list[Watch],
    pairs: tuple[object, ...],
    planner: Planner,
    ranked: list[Choice],
    transaction: Transaction,
) -> tuple[list[Choice], list[Tile]]:
    """Begin the transaction's journal. Returns choices that fit the earlier tiles, and those.

    `pairs` is the recipe of the pairs that are wanted.
    """
    tiles: list[Tile] = []
    what: tuple[object, ...] = (
        [identity(*pair) for pair in zip(watches, factors.inputs, strict=True)],
        *(factors.flip, planner.requirements.rtol, planner.may_mirror),
        *planner.workload.query.recipe,
        *pairs,
    )
    recipe = hashlib.sha256(repr(what).encode()).hexdigest()
    evidence = evidence_of(watches)
    if earlier := transaction.resume(recipe, evidence):
        dated = (watch.sample.fingerprint_is_dated for watch in watches if watch.fingerprint)
        if not (earlier.had_samples or all(dated)):
            warnings.warn(
                f"{transaction.location} was begun by a release that noted only the size of the "
                "operands' files. If they have changed since, remove it and run the call again.",
                stacklevel=2,
            )
        # The first release did not note whether tiles were mirrored.
        down, across, *noted = earlier.note
        mirrored = noted[0] if noted else planner.may_mirror
        begun = Begun((blocks.spans(down), blocks.spans(across)), mirrored)
        ranked = dataclasses.replace(planner, begun=begun).rank()
        tiles = _intact(session, ranked[0].layout, transaction.folder, earlier.tiles)
        tiles = _complete(tiles, ranked[0].layout)
    layout = ranked[0].layout
    edges = ([0, *(panel.stop for panel in side)] for side in (layout.a_panels, layout.b_panels))
    transaction.begin(recipe, [*edges, layout.mirrored], tiles, evidence)
    return ranked, tiles


def identity(watch: Watch, staged: Matrix) -> str:
    """An operand that cannot tell whether it has changed matches no earlier one."""
    # An object in memory is hashed only here, where that can spare work later, and a Dask array is
    # known by what was staged of it.
    fingerprint = watch.fingerprint or watch.matrix.fingerprint() or staged.fingerprint()
    return fingerprint or uuid.uuid4().hex


def evidence_of(watches: list[Watch]) -> list[str]:
    """Samples of the files' content. The other operands are known by all of theirs."""
    samples = (watch.sample for watch in watches if watch.fingerprint)
    return [sample.digest if sample.conclusive else uuid.uuid4().hex for sample in samples]


def check_unchanged(watches: list[Watch], transaction: Transaction, meanwhile: str) -> None:
    """Refuse tiles that may be of two versions of an operand, to this run and to later ones."""
    try:
        for watch in watches:
            watch.check(meanwhile)
    except InputError:
        transaction.disown_tiles()
        raise


def _stored(layout: Layout, folder: TileFolder, tiles: Iterable[Tile]) -> StoredMatrix:
    workload = layout.workload
    return StoredMatrix(
        folder.location, workload.shape, layout.numerics.dtype, workload.sparse_answer, tiles
    )


def assembled(layout: Layout, folder: TileFolder, tiles: list[Tile]) -> StoredMatrix:
    """The product that these tiles, and their mirror images, make."""
    whole = layout.mirrored and not layout.workload.query.upper
    mirrors = [tile.mirrored() for tile in tiles if whole and not _on_diagonal(tile)]
    return _stored(layout, folder, (tile for tile in tiles + mirrors if tile.entries))


def _on_diagonal(tile: Tile) -> bool:
    return tile.rows.start in tile.cols


def _complete(tiles: list[Tile], layout: Layout) -> list[Tile]:
    """A long task writes its tile as a stack of several. Drop what is left of a broken stack."""
    panel_edges = {0, *(panel.stop for panel in layout.a_panels)}
    found: list[Tile] = []
    stack: list[Tile] = []
    for tile in sorted(tiles, key=lambda tile: (tile.cols.start, tile.cols.stop, tile.rows.start)):
        # A square on the diagonal is its own mirror image, but only as a whole.
        is_square = layout.mirrored and _on_diagonal(tile)
        edges = {tile.cols.start, tile.cols.stop} if is_square else panel_edges
        if tile.rows.start in edges:
            stack = [tile]
        elif stack and (stack[-1].rows.stop, stack[-1].cols) == (tile.rows.start, tile.cols):
            stack.append(tile)
        else:
            stack = []
        if tile.rows.stop in edges:
            found += stack
            stack = []
    return found


def _intact(session: Session, layout: Layout, folder: TileFolder, tiles: list[Tile]) -> list[Tile]:
    """Those of an earlier run's tiles that read back whole: a crash may have cut some short."""
    found: list[Tile | None] = [tile for tile in tiles if not tile.entries]
    alone = (_stored(layout, folder, [tile]) for tile in tiles if tile.entries)
    checks = [functools.partial(survey_tasks.intact, x, session.budget.slab) for x in alone]
    session.driver.map("check", checks, found.append)
    return [tile for tile in found if tile]


def missing(layout: Layout, done: list[Tile], folder: TileFolder) -> Callable[[int, int], bool]:
    """Tells whether tile (i, j) lies outside all of `done`, which are from coarser grids."""
    earlier = _stored(layout, folder, done)

    def is_missing(i: int, j: int) -> bool:
        row, col = layout.a_panels[i].start, layout.b_panels[j].start
        return not (earlier.tiles and earlier.tiles_in(range(row, row + 1), range(col, col + 1)))

    return is_missing
