"""The rounds of one product, and the sums that turn their responses into tiles."""

from __future__ import annotations

import collections
import concurrent.futures
import dataclasses
import functools
import uuid
from collections.abc import Callable, Iterator
from typing import Any

from dask.delayed import Delayed

from gcepc_storage.memory import blocks
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.store.tile import Tile

from ...cluster.driver import Driver
from ...cluster.round import PRODUCTS, Attempt, Round, plain_round
from ...coding.code import code_of
from ...coding.decoder import Decoding
from ...methods.method import Assignment
from ...planning.cost import FAN_IN
from ...planning.marks import Marks, Timetable
from ...planning.rates import TASK_LATENCY
from ...worker.checkpoints import Saving
from .tile_tasks import TileTasks

_Done = Callable[[Decoding, list[StoredMatrix]], None]

# Idle workers that share a round in so many pieces are done as soon as one from a checkpoint.
_ENOUGH_PIECES = 4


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
    """Computes the tiles that `wanted(i, j)`, and hands each to `accept`.

    A long task may have written its tile as several, so `accept` takes a list.
    """

    def __init__(
        self,
        driver: Driver,
        tasks: TileTasks,
        wanted: Callable[[int, int], bool],
        accept: Callable[[list[Tile]], None],
    ) -> None:
        self._driver, self._tasks, self._wanted, self._accept = driver, tasks, wanted, accept
        self._layout, self._code = tasks.layout, code_of(tasks.layout.scheme)
        self._candidates: dict[int, list[list[Tile]]] = collections.defaultdict(list)

    def run(self) -> None:
        record, layout = self._driver.record, self._layout
        groups = -(-layout.group_count * (record.tiles - record.tiles_done) // max(1, record.tiles))
        record.begin_stage(PRODUCTS, groups * len(layout.bands))
        # Removing files can be slow, on S3 above all, and the loop must not wait for it.
        with concurrent.futures.ThreadPoolExecutor(2, "gcepc-cleanup") as self._cleaner:
            self._driver.run(self._rounds())

    def _rounds(self) -> Iterator[Round]:
        layout, lanes = self._layout, self._driver.machine.lanes
        rounds = self._driver.record.steps or layout.group_count * len(layout.bands)
        timetable = Timetable(layout, rounds, max(1, lanes))
        is_shared = min(layout.pieces, lanes - 1) >= _ENOUGH_PIECES
        # Only copies of one task can use each other's checkpoints.
        saves = self._driver.stragglers and layout.setting.undivided and not is_shared
        for tiles in layout.groups():
            sums = [_Sum(i, j, len(layout.bands)) for i, j in tiles if self._is_needed(i, j)]
            for band in layout.bands if sums else ():
                marks = timetable.next_marks(sums[0].i, sums[0].j)
                if saves and marks.places:
                    yield self._saving_round(sums, band, marks)
                else:
                    yield self._round(sums, band, functools.partial(self._decoded, sums))

    def _is_needed(self, i: int, j: int) -> bool:
        return self._wanted(i, j) or (self._layout.both_ways and self._wanted(j, i))

    def _round(self, sums: list[_Sum], band: range, done: _Done, parts: int = 1) -> Round:
        """The round over a band, or over one of so many `parts` of one."""
        layout, (i, j) = self._layout, (sums[0].i, sums[0].j)
        is_final = layout.direct and parts == 1
        divisible = parts == 1 and min(layout.pieces, len(band)) > 1
        return Round(
            PRODUCTS,
            self._code,
            layout.accuracy,
            layout.task_seconds / parts,
            task=lambda attempt: self._tasks.product(
                Assignment(i, j, band, attempt.slot, is_final), saving=None
            ),
            done=done,
            unused=self._discard,
            cut=functools.partial(self._pieces, sums[0], band) if divisible else None,
        )

    def _saving_round(self, sums: list[_Sum], band: range, marks: Marks) -> Round:
        """A round whose later attempts go on from the checkpoints of earlier ones.

        Their responses may share tiles, so an unused one stays until the job clears up.
        """
        layout, scratch, (i, j) = self._layout, self._tasks.method.scratch, (sums[0].i, sums[0].j)
        location = scratch.location / f"checkpoints-{uuid.uuid4().hex}"

        def task(attempt: Attempt) -> Delayed:
            # An error may have come from a damaged checkpoint.
            resumes = round_.played.total() > 1 and not round_.failed_on
            folder = dataclasses.replace(scratch, location=location)
            saving = Saving(folder, marks, resumes, job_seconds=attempt.sent)
            return self._tasks.product(Assignment(i, j, band, attempt.slot, layout.direct), saving)

        def done(decoding: Decoding, responses: list[StoredMatrix]) -> None:
            self._cleaner.submit(location.remove)
            self._decoded(sums, decoding, responses)

        round_ = Round(
            PRODUCTS,
            self._code,
            layout.accuracy,
            layout.task_seconds,
            task,
            done,
            least_redone=1 - marks.places[-1],
        )
        return round_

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
            self._finished(sums[0], responses[0])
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
                self._finished(tile, result)
            else:
                self._gather(tile, [(1.0, _Stored(result, 1))], partial=True)

        if last:
            self._follow(lambda _: self._tasks.last_sum(tile.i, tile.j, weighted, tile.noise), done)
        else:
            self._follow(lambda _: self._tasks.partial_sum(tile.i, tile.j, weighted), done)

    def _finished(self, tile: _Sum, result: StoredMatrix) -> None:
        """Accept a tile, or take it as candidates for `top_k`."""
        for spent in self._tasks.method.spent(tile.i):
            self._discard(spent)
        if not self._tasks.merges:
            self._accept(result.tiles)
            return
        by_place = collections.defaultdict(list)
        for written in result.tiles:
            is_mirror = written.rows.start not in self._layout.a_panels[tile.i]
            by_place[(tile.j, tile.i) if is_mirror else (tile.i, tile.j)].append(written)
        for (i, j), candidates in by_place.items():
            if self._wanted(i, j):
                self._take_candidates(i, candidates)
            else:
                self._remove(candidates)

    def _take_candidates(self, i: int, tiles: list[Tile]) -> None:
        """With the last of a row of them, merge them."""
        self._candidates[i].append(tiles)
        if len(self._candidates[i]) < len(self._layout.occupied(1)):
            return
        candidates = [tile for tiles in self._candidates.pop(i) for tile in tiles]

        def done(merged: StoredMatrix) -> None:
            self._remove(candidates)
            self._accept(merged.tiles)

        self._follow(lambda _: self._tasks.merge(i, candidates), done)

    def _follow(
        self, task: Callable[[Attempt], Delayed], done: Callable[[StoredMatrix], None]
    ) -> None:
        stragglers, seconds = self._driver.stragglers, max(self._layout.sum_seconds, TASK_LATENCY)
        self._driver.machine.add(
            plain_round("decode", stragglers, seconds, task, done, self._discard)
        )

    def _discard(self, result: Any) -> None:
        for tile in result.tiles:
            self._cleaner.submit((result.folder / tile.name).remove)

    def _remove(self, tiles: list[Tile]) -> None:
        for tile in tiles:
            self._cleaner.submit(self._tasks.method.scratch.discard, tile.name)
