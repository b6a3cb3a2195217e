"""The rounds of one product, and the sums that turn their responses into tiles."""

from __future__ import annotations

import concurrent.futures
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

from dask.delayed import Delayed

from gcepc_storage.matrix import Windowed
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.store.tile import Tile

from ...cluster.driver import Driver
from ...cluster.nodes import node
from ...cluster.round import PRODUCTS, Attempt, Round, plain_round
from ...coding.code import code_of
from ...coding.decoder import Decoding
from ...planning.budget import HELD_COPIES
from ...planning.cost import FAN_IN
from ...planning.layout import Layout
from ...worker import tasks
from ...worker.shares import shares_of
from ...worker.tasks import Arithmetic, Target, Unscaling


@dataclasses.dataclass(frozen=True)
class Side:
    """An operand where the workers read it, with its columns' norms if it is to be scaled."""

    matrix: Windowed
    norms: Windowed | None = None


@dataclasses.dataclass(eq=False)
class _Stored:
    """A response or partial sum in the scratch space, which goes when its last reader is done."""

    matrix: StoredMatrix
    readers: int


@dataclasses.dataclass(eq=False)
class _Sum:
    """The terms of one tile that have not been added up yet."""

    i: int
    j: int
    awaited: int
    terms: list[tuple[float, _Stored]] = dataclasses.field(default_factory=list)
    noise: float = 0.0


class ProductRounds:
    """Computes the tiles of `layout` that `wanted(i, j)`, and hands each to `accept`."""

    def __init__(
        self,
        driver: Driver,
        layout: Layout,
        sides: tuple[Side, Side],
        folders: tuple[TileFolder, TileFolder],
        wanted: Callable[[int, int], bool],
        accept: Callable[[Tile], None],
    ) -> None:
        self._driver, self._layout, self._sides = driver, layout, sides
        (self._folder, self._scratch), self._wanted, self._accept = folders, wanted, accept
        self._code = code_of(layout.scheme)
        budget, numerics = layout.budget, layout.numerics
        hold = int(layout.room / HELD_COPIES)
        self._how = Arithmetic(
            numerics.working, numerics.finite, layout.run, budget.slab, hold, budget.blas_threads
        )
        # With one band and nothing to decode, the response is the tile, and is written as such.
        self._direct = len(layout.bands) == 1 == layout.scheme.k_p and not numerics.scaled

    def run(self) -> None:
        record, layout = self._driver.record, self._layout
        per_group = layout.scheme.k_a * layout.scheme.k_b
        groups = -(-(record.tiles - record.tiles_done) // per_group)
        record.begin_stage(PRODUCTS, groups * len(layout.bands))
        # Removing files can be slow, on S3 above all, and the loop must not wait for it.
        with concurrent.futures.ThreadPoolExecutor(2, "gcepc-cleanup") as self._cleaner:
            self._driver.run(self._rounds())

    def _rounds(self) -> Iterator[Round]:
        layout = self._layout
        for tiles in layout.groups():
            sums = [_Sum(i, j, len(layout.bands)) for i, j in tiles if self._wanted(i, j)]
            for band in layout.bands if sums else ():
                yield Round(
                    PRODUCTS,
                    self._code,
                    layout.accuracy,
                    layout.task_seconds,
                    task=functools.partial(self._product_task, sums[0], band),
                    done=functools.partial(self._decoded, sums),
                    unused=self._discard,
                )

    def _product_task(self, first: _Sum, band: range, attempt: Attempt) -> Delayed:
        layout, (a, b), slot = self._layout, self._sides, attempt.slot
        down, across = layout.panels_of(first.i, first.j)
        shares = shares_of(self._code, slot, "a", a.matrix, band, down, a.norms)
        if self._code.mixes or not layout.load.gram or down != across:
            others = shares_of(self._code, slot, "b", b.matrix, band, across, b.norms)
            shares = [share for pair in zip(shares, others, strict=True) for share in pair]
        dense = layout.accumulates_densely(first.i, first.j)
        if self._direct:
            target = self._tile_target(first)
        else:
            rows, cols = (range(max(map(len, panels))) for panels in (down, across))
            target = Target(self._scratch, rows, cols, self._how.working, not dense)
        multiply = functools.partial(tasks.product_sum, self._how, dense, target, self._scratch)
        if not layout.holds_shares:
            # An unmixed share is a window of the store, and streaming it needs no node.
            return node(PRODUCTS, functools.partial(multiply, *shares))
        allowance = int(layout.room / HELD_COPIES / len(shares))
        encodings = (functools.partial(tasks.encode, s, allowance, self._how.slab) for s in shares)
        return node(PRODUCTS, multiply, *(node("encode", encoding) for encoding in encodings))

    def _tile_target(self, tile: _Sum) -> Target:
        layout = self._layout
        rows, cols = layout.a_panels[tile.i], layout.b_panels[tile.j]
        return Target(self._folder, rows, cols, layout.numerics.dtype, layout.load.sparse)

    def _decoded(self, sums: list[_Sum], decoding: Decoding, responses: list[StoredMatrix]) -> None:
        self._driver.record.steps_done += 1
        if self._direct:
            self._accept(responses[0].tiles[0])
            return
        k_a, k_b = self._layout.scheme.k_a, self._layout.scheme.k_b
        stored = [_Stored(response, len(sums)) for response in responses]
        for tile in sums:
            weights = decoding.weights[tile.i % k_a * k_b + tile.j % k_b].tolist()
            tile.noise = max(tile.noise, decoding.noise)
            self._gather(tile, list(zip(weights, stored, strict=True)))

    def _gather(
        self, tile: _Sum, terms: list[tuple[float, _Stored]], partial: bool = False
    ) -> None:
        """Take terms of a tile; add them up when they are many, or are all there."""
        # Partial sums go last, so that their terms meet few further roundings.
        tile.terms = tile.terms + terms if partial else terms + tile.terms
        tile.awaited -= 1
        if tile.awaited and len(tile.terms) < FAN_IN:
            return
        terms, tile.terms, last = tile.terms, [], not tile.awaited
        target, unscaling, (a, b) = self._tile_target(tile), None, self._sides
        if not last:
            tile.awaited += 1
            sparse = all(stored.matrix.sparse for _, stored in terms)
            rows, cols = map(range, target.shape)
            target = Target(self._scratch, rows, cols, self._how.working, sparse)
        elif a.norms and b.norms:
            norms = a.norms.crop(target.rows, range(2)), b.norms.crop(target.cols, range(2))
            unscaling = Unscaling(*norms, tile.noise, self._code.mixes)
        weighted = [(weight, stored.matrix) for weight, stored in terms]
        combine = functools.partial(tasks.combine, self._how, weighted, target, unscaling)

        def done(result: StoredMatrix) -> None:
            for _, stored in terms:
                stored.readers -= 1
                if not stored.readers:
                    self._discard(stored.matrix)
            if last:
                self._accept(result.tiles[0])
            else:
                self._gather(tile, [(1.0, _Stored(result, 1))], partial=True)

        stragglers, seconds = self._driver.stragglers, self._layout.sum_seconds
        self._driver.machine.add(
            plain_round(
                "decode",
                stragglers,
                seconds,
                lambda _: node("decode", combine),
                done,
                self._discard,
            )
        )

    def _discard(self, result: Any) -> None:
        self._cleaner.submit((result.folder / result.tiles[0].name).remove)
