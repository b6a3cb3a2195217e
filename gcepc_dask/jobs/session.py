"""What every kind of run begins with: a cluster, a driver on it, and a place to write."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

from gcepc_storage.matrices.matrix import Matrix
from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.places.location import Location
from gcepc_storage.views.transposed import Transpose

from ..cluster.driver import Driver
from ..cluster.link import Link
from ..cluster.local import local_cluster, local_resources, workers_needed
from ..cluster.record import Record
from ..cluster.threads import ThreadLink
from ..cluster.visibility import hidden_paths
from ..planning.budget import Budget, budget_for
from ..planning.workload import Requirements, Resources
from ..stages.workers import Workers
from ..worker.context import seceded
from .compiling import noting_compilation
from .scratch import Scratch
from .small import are_small

if TYPE_CHECKING:
    from distributed import Client

# Enough tasks that a stalled one is a small part of a stage, each still worth its overhead.
_TASKS_PER_LANE = 4


@dataclasses.dataclass(frozen=True)
class Placement:
    """Where to run: on `client`, on `workers` local processes, or if it is small on threads."""

    client: Client | None = None
    workers: int | None = None
    memory: int | None = None
    min_workers: int | None = None
    scratch: Scratch = dataclasses.field(default_factory=Scratch.of)


@dataclasses.dataclass(frozen=True)
class Session:
    driver: Driver
    resources: Resources
    budget: Budget
    """For the stages that come before there is a plan."""
    scratch: Scratch = dataclasses.field(default_factory=Scratch.of)
    hidden: frozenset[str] = frozenset()
    """The client's paths that the workers were found not to see."""

    def is_hidden(self, matrix: Matrix) -> bool:
        return any(source.location.url in self.hidden for source in matrix.sources())

    def in_place(self, matrix: Matrix) -> bool:
        """Whether the workers can read a matrix where it is."""
        return is_shared(matrix) and not self.is_hidden(matrix)

    @property
    def workers(self) -> Workers:
        lanes = self.budget.lanes * max(1, len(self.driver.membership.workers))
        return Workers(self.driver.map, _TASKS_PER_LANE * lanes, self.budget)


@contextlib.contextmanager
def open_session(
    placement: Placement,
    requirements: Requirements,
    record: Record,
    operands: Sequence[Matrix],
    store: Location | None = None,
    suits_threads: Callable[[Resources], bool] = lambda resources: False,
    other_store: Callable[[], Location] | None = None,
) -> Iterator[Session]:
    """Refuse a cluster that cannot do the job; else yield a driver whose workers are ready.

    A job with small operands runs on threads, and so does one that `suits_threads`.

    Given scratch space or a `store` at a URL, workers need not see the operands, which are then
    staged. Given scratch space they need not see `store` either, if there is an `other_store`.
    """
    overhead = sum(map(_read_overhead, operands))
    operands = [leaf for matrix in operands for leaf in matrix.leaves()]
    readable = [matrix for matrix in operands if is_shared(matrix)]
    scratch = placement.scratch
    with seceded(), noting_compilation(record), contextlib.ExitStack() as stack:
        client, memory = placement.client, placement.memory
        if client is None:
            planned = local_resources(
                requirements, placement.workers, memory, placement.min_workers
            )
            requirements.stragglers_on(planned.workers)
            budget_for(planned, overhead)
            memory = planned.memory
            # Whoever counts workers or limits their memory means processes.
            is_sized = placement.workers or placement.min_workers or placement.memory
            if is_sized or not (are_small(operands) or suits_threads(planned)):
                client = stack.enter_context(local_cluster(planned, record))
        link = _dask_link(client) if client else ThreadLink(planned)
        stack.callback(link.close)
        driver = stack.enter_context(contextlib.closing(Driver(link, record)))
        resources = driver.resources(memory, placement.min_workers, workers_needed(requirements))
        hidden = frozenset[str]()
        if placement.client and (scratch.folder or (store and not store.local)):
            asked = [*_files_read(readable, operands), *filter(None, [store])]
            hidden = hidden_paths(link, driver.membership.workers, asked)
        if store and store.url in hidden and other_store:
            store = other_store()
        seen = (x for x in readable if hidden.isdisjoint(s.location.url for s in x.sources()))
        paths = [path for path in (*(matrix.location for matrix in seen), store) if path]
        copies = [scratch.folder] if hidden and scratch.folder else []
        resources = resources.reaching([*paths, *copies])
        budget = budget_for(resources, overhead)
        driver.start(requirements.stragglers_on(resources.workers), budget.lanes, paths)
        yield Session(driver, resources, budget, scratch, hidden)


def is_shared(matrix: Matrix) -> bool:
    """Whether workers that see a matrix's files can read it where it is."""
    return isinstance(matrix, Windowed) and matrix.shared


def _files_read(readable: Sequence[Matrix], leaves: Sequence[Matrix]) -> list[Location]:
    """Those of the `readable` matrices, and of the copies that earlier calls made of `leaves`."""
    stored = (leaf.base if isinstance(leaf, Transpose) else leaf for leaf in leaves)
    copies = [matrix.memo["copy"] for matrix in stored if "copy" in matrix.memo]
    return [source.location for matrix in (*readable, *copies) for source in matrix.sources()]


def _read_overhead(matrix: Matrix) -> int:
    """A task reads the parts of a stack one after the other."""
    return max(getattr(leaf, "read_overhead", 0) * is_shared(leaf) for leaf in matrix.leaves())


def _dask_link(client: Client) -> Link:
    from ..cluster.dask_link import DaskLink

    return DaskLink(client)
