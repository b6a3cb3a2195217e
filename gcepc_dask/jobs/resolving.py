"""Turning any matrix, lazy ones too, into a view that can be read: here, or by the workers."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from gcepc_storage.matrices.in_memory import DenseInMemory
from gcepc_storage.matrices.matrix import Matrix
from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.places.location import Location
from gcepc_storage.store.copying import write_tiles
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.transforms.lazy import Lazy, LineTotals
from gcepc_storage.views.transposed import Transpose, Transposed
from gcepc_storage.views.vectors import HeldVector, StoredVector, Vector
from gcepc_storage.views.view import View

from ..cluster.handshake import handshake, handshake_error
from ..cluster.record import Record
from ..kernels.statistics import Statistics
from ..stages.copying import copied
from ..stages.profiling import profiled
from ..stages.ranking import ranked
from ..stages.retiling import retile
from ..stages.statistics import gathered_statistics, gathered_totals
from ..stages.workers import Workers, this_thread
from .memos import Memos, TemporaryTiles
from .options import Options
from .scratch import Scratch
from .session import Session, open_session
from .staging import stage

T = TypeVar("T")

# A longer vector is stored, so that it does not pass through the scheduler with every task.
_LONGEST_SENT = 2**16


class Resolver:
    """For reading in this process. It starts a session only to measure matrices in files."""

    def __init__(self, record: Record, scratch: Scratch | None = None) -> None:
        self._record, self._memos = record, Memos()
        self._space = scratch or Scratch.of()

    def readable(self, matrix: Matrix) -> Windowed:
        if isinstance(matrix, Lazy):
            view = self._usable(matrix.view(self))
            known = self._memos.of(matrix).get("profile") or view.known_profile
            return view.replace(known_profile=known, labels=matrix.labels, vector=matrix.vector)
        if isinstance(matrix, Transpose):
            return self.readable(matrix.base).transposed()
        return self._source(matrix)

    def _usable(self, view: Windowed) -> Windowed:
        return view

    def _source(self, matrix: Matrix) -> Windowed:
        if isinstance(matrix, Windowed):
            return self._memos.of(matrix).get("copy", matrix) if matrix.slow_to_read else matrix
        return self._memos.once(matrix, "copy", lambda: self._lasting_copy(matrix))

    def _lasting_copy(self, matrix: Matrix) -> Windowed:
        temporary = self._temporary(matrix)
        return write_tiles(matrix, temporary.folder).replace(owner=temporary)

    def _temporary(self, matrix: Matrix) -> TemporaryTiles:
        return TemporaryTiles(self._space.with_options_of(matrix))

    def by_rows(self, matrix: Windowed) -> Windowed:
        return matrix

    def vector(self, numbers: np.ndarray) -> Vector:
        return HeldVector(numbers)

    def totals(self, matrix: Matrix, axis: int) -> LineTotals:
        return self._measured(gathered_totals, matrix, axis)

    def statistics(self, matrix: Matrix, axis: int) -> Statistics:
        return self._measured(gathered_statistics, matrix, axis)

    def ranks(self, matrix: Matrix) -> Windowed:
        with self._measuring(matrix) as (resolver, workers):
            folder, owner = resolver._passing_place(matrix)
            ranks = ranked(workers, resolver.readable(matrix), folder)
        if isinstance(ranks, Transposed):
            return ranks.base.replace(owner=owner).transposed()
        return ranks.replace(owner=owner)

    def _passing_place(self, matrix: Matrix) -> tuple[TileFolder, object]:
        """Where tiles go that no later call needs, and what keeps them there."""
        temporary = self._temporary(matrix)
        return temporary.folder, temporary

    def _measured(self, measure: Callable[[Workers, Windowed], T], matrix: Matrix, axis: int) -> T:
        if isinstance(matrix, Transpose):
            return self._measured(measure, matrix.base, 1 - axis)

        def compute() -> T:
            with self._measuring(matrix) as (resolver, workers):
                view = resolver.readable(matrix)
                return measure(workers, view.transposed() if axis else view)

        return self._memos.once(matrix, (measure.__name__, axis), compute)

    @contextlib.contextmanager
    def _measuring(self, matrix: Matrix) -> Iterator[tuple[Resolver, Workers]]:
        if all(isinstance(x, Windowed) and not x.sources() for x in matrix.leaves()):
            # Arrays that are in memory already are measured fastest right here.
            yield self, this_thread(self._record)
            return
        with passing_over(matrix, self._record, self._space) as resolver:
            yield resolver, resolver.session.workers


class WorkersResolver(Resolver):
    """For the workers of a session. Slow sources are copied once, and the copies are kept.

    If the workers may not see our temporary folder, copies go to the job's `scratch` space instead,
    and with the job.
    """

    def __init__(self, session: Session, scratch: TileFolder | None = None) -> None:
        super().__init__(session.driver.record, session.scratch)
        self.session, self._scratch = session, scratch
        workers = session.driver.membership.workers
        on_loopback = all("://" not in x or "://127." in x or "inproc:" in x for x in workers)
        self._here = on_loopback and not session.hidden
        self._lasting = scratch is None or self._here or session.scratch.folder is not None
        self._copies: dict[int, tuple[Matrix, Windowed]] = {}

    def operand(self, matrix: Matrix) -> Windowed:
        """As `readable`. A source that is no part of a chain is not copied for later calls."""
        source = matrix.base if isinstance(matrix, Transpose) else matrix
        if is_lazy(source) or "copy" in source.memo:
            return self.readable(matrix)
        if isinstance(matrix, Windowed) and self.session.in_place(matrix):
            return matrix
        return (
            stage(self.session, matrix, self._scratch) if self._scratch else self.readable(matrix)
        )

    def readable(self, matrix: Matrix) -> Windowed:
        self._copy_slow_sources(matrix)
        return super().readable(matrix)

    def remember_profile(self, matrix: Matrix, view: Windowed) -> None:
        """Keep what was measured of a lazy matrix's view."""
        if isinstance(matrix, Transpose):
            self.remember_profile(matrix.base, view.transposed())
        elif isinstance(matrix, Lazy):
            self._memos.of(matrix)["profile"] = view.known_profile

    def _known_copy(self, source: Matrix) -> Windowed | None:
        if id(source) in self._copies:
            return self._copies[id(source)][1]
        copy: Windowed | None = self._memos.of(source).get("copy")
        return None if copy is None or self.session.is_hidden(copy) else copy

    def _keep(self, source: Matrix, copy: Windowed) -> None:
        self._copies[id(source)] = source, copy
        if self._lasting:
            self._memos.of(source)["copy"] = copy

    def _copy_slow_sources(self, matrix: Matrix) -> None:
        stored = (x.base if isinstance(x, Transposed) else x for x in matrix.leaves())
        slow = {
            id(source): source
            for source in stored
            if isinstance(source, Windowed) and source.slow_to_read
            if self.session.in_place(source) and not self._known_copy(source)
        }
        if sources := list(slow.values()):
            folder, owner = self._place(sources[0])
            for source, copy in zip(
                sources, copied(self.session.workers, sources, folder), strict=True
            ):
                self._keep(source, copy.replace(owner=owner))

    def _source(self, matrix: Matrix) -> Windowed:
        if (
            isinstance(matrix, Windowed)
            and self.session.in_place(matrix)
            and not matrix.slow_to_read
        ):
            return matrix
        if not (copy := self._known_copy(matrix)):
            streamed = matrix
            if isinstance(matrix, View) and is_lazy(matrix):
                streamed = matrix.replace(base=self.readable(matrix.base))
            self._keep(matrix, copy := self._staged(streamed))
        return copy

    def _usable(self, view: Windowed) -> Windowed:
        return view if self.session.in_place(view) else self._staged(view)

    def _staged(self, matrix: Matrix) -> Windowed:
        if isinstance(matrix, Transpose):
            return self._staged(matrix.base).transposed()
        folder, owner = self._place(matrix)
        return stage(self.session, matrix, folder).replace(owner=owner)

    def by_rows(self, matrix: Windowed) -> Windowed:
        if not matrix.column_major:
            return self._usable(matrix)
        workers, (folder, owner) = self.session.workers, self._place(matrix)
        copy = retile(workers, profiled(workers, matrix), [matrix.whole[1]], folder)
        return copy.replace(owner=owner)

    def vector(self, numbers: np.ndarray) -> Vector:
        if len(numbers) <= _LONGEST_SENT:
            return HeldVector(numbers)
        vector = DenseInMemory(numbers)
        folder, owner = self._passing_place(vector)
        return StoredVector(write_tiles(vector, folder).replace(owner=owner))

    def _passing_place(self, matrix: Matrix) -> tuple[TileFolder, object]:
        return (self._scratch, None) if self._scratch else self._place(matrix)

    def _place(self, matrix: Matrix) -> tuple[TileFolder, object]:
        """Where a copy goes, and what keeps it there."""
        if self._scratch and not self._lasting:
            return self._scratch, None
        temporary = self._temporary(matrix)
        if not self._here:
            check_seen(self.session, temporary.folder)
        return temporary.folder, temporary

    @contextlib.contextmanager
    def _measuring(self, matrix: Matrix) -> Iterator[tuple[Resolver, Workers]]:
        yield self, self.session.workers


@contextlib.contextmanager
def passing_over(
    matrix: Matrix,
    record: Record,
    scratch: Scratch,
    client: Any = None,
    store: Location | None = None,
    other_store: Callable[[], Location] | None = None,
) -> Iterator[WorkersResolver]:
    """A session for a few passes over a matrix: on the current client, or else on threads."""
    options = Options(client=client, share_workers=True)
    # Threads stream a matrix as well as processes do.
    with open_session(
        dataclasses.replace(options.placement, scratch=scratch),
        options.requirements,
        record,
        [matrix],
        store,
        suits_threads=lambda _: True,
        other_store=other_store,
    ) as session:
        yield WorkersResolver(session)


def check_seen(session: Session, folder: TileFolder) -> None:
    """Refuse a temporary store that the session did not begin with, if a worker cannot see it."""
    assert folder.root
    session.workers.map("staging", [handshake([folder.root])], _raise_if_unseen)


def _raise_if_unseen(answer: Any) -> None:
    if error := handshake_error("A worker", answer):
        raise error


def is_lazy(matrix: Matrix) -> bool:
    return isinstance(matrix, Lazy) or (isinstance(matrix, View) and is_lazy(matrix.base))
