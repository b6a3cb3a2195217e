"""The rounds of one product, and the sums that turn their responses into tiles."""

from __future__ import annotations

import collections
import concurrent.futures
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

from dask.delayed import Delayed

from gcepc_storage import blocks
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.store.tile import Tile

from ...cluster.driver import Driver
from ...cluster.round import PRODUCTS, Attempt, Round, plain_round
from ...coding.code import code_of
from ...coding.decoder import Decoding, minimal_decoding
from ...planning.cost import FAN_IN
from ...planning.layout import Layout
from ...planning.rates import TASK_LATENCY
from .sources import Sources
from .tile_tasks import TileTasks

_Done = Callable[[Decoding, list[StoredMatrix]], None]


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
        sources: Sources,
        folders: tuple[TileFolder, TileFolder],
        wanted: Callable[[int, int], bool],
        accept: Callable[[Tile], None],
    ) -> None:
        self._driver, self._layout, self._wanted, self._accept = driver, layout, wanted, accept
        self._tasks, self._code = TileTasks(layout, sources, folders), code_of(layout.scheme)
        self._candidates: dict[int, list[StoredMatrix]] = collections.defaultdict(list)
        self._sources = sources
        joined = (tile for tiles in layout.groups() for tile in tiles) if sources.spills else ()
        self._unjoined = collections.Counter(layout.a_panels[i] for i, j in joined if wanted(i, j))
        """For each panel of a join, the tiles that have yet to read its buckets."""
        healthy = minimal_decoding(self._code, layout.accuracy)
        assert healthy is not None
        self._direct_noise = healthy.noise

    def run(self) -> None:
        record, layout = self._driver.record, self._layout
        groups = -(-layout.group_count * (record.tiles - record.tiles_done) // max(1, record.tiles))
        record.begin_stage(PRODUCTS, groups * len(layout.bands))
        # Removing files can be slow, on S3 above all, and the loop must not wait for it.
        with concurrent.futures.ThreadPoolExecutor(2, "gcepc-cleanup") as self._cleaner:
            self._driver.run(self._rounds())

    def _rounds(self) -> Iterator[Round]:
        layout = self._layout
        for tiles in layout.groups():
            sums = [_Sum(i, j, len(layout.bands)) for i, j in tiles if self._wanted(i, j)]
            for band in layout.bands if sums else ():
                yield self._round(sums, band, functools.partial(self._decoded, sums))

    def _round(self, sums: list[_Sum], band: range, done: _Done, parts: int = 1) -> Round:
        """The round over a band, or over one of so many `parts` of one."""
        layout, (i, j) = self._layout, (sums[0].i, sums[0].j)
        noise = self._direct_noise if layout.direct and parts == 1 else None
        divisible = parts == 1 and min(layout.pieces, len(band)) > 1
        return Round(
            PRODUCTS,
            self._code,
            layout.accuracy,
            layout.task_seconds / parts,
            task=lambda attempt: self._tasks.product(i, j, band, attempt.slot, noise),
            done=done,
            unused=self._discard,
            cut=functools.partial(self._pieces, sums[0], band) if divisible else None,
        )

    def _pieces(self, tile: _Sum, band: range, most: int) -> list[Round]:
        """Parts of a band, whose responses are terms of the tile in place of the band's."""
        count, terms = min(most, self._layout.pieces, len(band)), []

        def done(decoding: Decoding, responses: list[StoredMatrix]) -> None:
            terms.append((1.0, _Stored(responses[0], 1)))
            if len(terms) == count:
                self._driver.record.steps_done += 1
                tile.noise = max(tile.noise, decoding.noise)
                self._gather(tile, terms)

        return [self._round([tile], part, done, count) for part in blocks.split(band, count)]

    def _decoded(self, sums: list[_Sum], decoding: Decoding, responses: list[StoredMatrix]) -> None:
        self._driver.record.steps_done += 1
        if self._layout.direct:
            self._finished(sums[0].i, responses[0])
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
        tile.awaited += not last
        weighted = [(weight, stored.matrix) for weight, stored in terms]

        def done(result: StoredMatrix) -> None:
            for _, stored in terms:
                stored.readers -= 1
                if not stored.readers:
                    self._discard(stored.matrix)
            if last:
                self._finished(tile.i, result)
            else:
                self._gather(tile, [(1.0, _Stored(result, 1))], partial=True)

        noise = tile.noise if last else None
        self._follow(lambda _: self._tasks.sum(tile.i, tile.j, weighted, noise), done)

    def _finished(self, i: int, result: StoredMatrix) -> None:
        """Accept a tile; or with the last of a row of candidates, merge them."""
        if self._sources.spills:
            self._joined(self._layout.a_panels[i])
        if not self._tasks.merges:
            self._accept(result.tiles[0])
            return
        self._candidates[i].append(result)
        if len(self._candidates[i]) < len(self._layout.occupied(1)):
            return
        candidates = self._candidates.pop(i)

        def done(merged: StoredMatrix) -> None:
            for candidate in candidates:
                self._discard(candidate)
            self._accept(merged.tiles[0])

        self._follow(lambda _: self._tasks.merge(i, candidates), done)

    def _joined(self, panel: range) -> None:
        self._unjoined[panel] -= 1
        if not self._unjoined[panel]:
            del self._unjoined[panel]
            for spill in self._sources.spent(panel, self._unjoined):
                self._discard(spill)

    def _follow(
        self, task: Callable[[Attempt], Delayed], done: Callable[[StoredMatrix], None]
    ) -> None:
        stragglers, seconds = self._driver.stragglers, max(self._layout.sum_seconds, TASK_LATENCY)
        self._driver.machine.add(
            plain_round("decode", stragglers, seconds, task, done, self._discard)
        )

    def _discard(self, result: Any) -> None:
        self._cleaner.submit((result.folder / result.tiles[0].name).remove)
