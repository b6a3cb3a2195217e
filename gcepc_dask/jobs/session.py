"""What every kind of run begins with: a cluster, a driver on it, and a place to write."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from gcepc_storage.location import Location
from gcepc_storage.matrix import Matrix
from gcepc_storage.store.transaction import Transaction

from .. import settings
from ..cluster.driver import Driver
from ..cluster.leftovers import clear_up, owned_name
from ..cluster.link import Link
from ..cluster.local import local_cluster, local_resources, workers_needed
from ..cluster.record import Record
from ..cluster.threads import ThreadLink
from ..planning.budget import Budget, budget_for
from ..planning.workload import Requirements, Resources
from ..worker.context import seceded
from .compiling import noting_compilation
from .prepare import in_place
from .small import are_small

if TYPE_CHECKING:
    from distributed import Client


@dataclasses.dataclass(frozen=True)
class Placement:
    """Where to run: on `client`, on `workers` local processes, or if it is small on threads."""

    client: Client | None = None
    workers: int | None = None
    memory: int | None = None
    min_workers: int | None = None


@dataclasses.dataclass(frozen=True)
class Session:
    driver: Driver
    resources: Resources
    budget: Budget
    """For the stages that come before there is a plan."""


@contextlib.contextmanager
def session(
    placement: Placement,
    requirements: Requirements,
    record: Record,
    operands: Sequence[Matrix],
    store: Location | None = None,
) -> Iterator[Session]:
    """Refuse a cluster that cannot do the job; else yield a driver whose workers are ready."""
    readable = [matrix for matrix in operands if in_place(matrix)]
    overhead = sum(getattr(matrix, "read_overhead", 0) for matrix in readable)
    paths = [path for path in (*(matrix.location for matrix in readable), store) if path]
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
            if placement != Placement() or not are_small(operands):
                client = stack.enter_context(local_cluster(planned, record))
        link = _dask_link(client) if client else ThreadLink(planned)
        stack.callback(link.close)
        driver = stack.enter_context(contextlib.closing(Driver(link, record, paths)))
        resources = driver.resources(memory, placement.min_workers, workers_needed(requirements))
        resources = resources.reaching(paths)
        budget = budget_for(resources, overhead)
        driver.start(requirements.stragglers_on(resources.workers), budget.lanes)
        yield Session(driver, resources, budget)


def _dask_link(client: Client) -> Link:
    from ..cluster.dask_link import DaskLink

    return DaskLink(client)


def temporary_location(
    storage_options: Mapping[str, Any] | None = None, beside: Location | None = None
) -> Location:
    """A new name for a temporary store: in gcepc.scratch, `beside` a file, or in the system's."""
    folder = settings.get("scratch")
    if folder is None and beside:
        # Always the same name, so that a job which was killed is cleared up by the next.
        return beside.parent / f".{beside.name}.gcepc-work"
    parent = Location(folder or tempfile.gettempdir(), storage_options)
    if parent.local:
        clear_up(parent.url)
    location = parent / f"{owned_name()}.zarr"
    if folder is None:
        # Everyone can list the system's folder, and the operands may be private.
        with location.naming_errors("write"):
            os.mkdir(location.url, 0o700)
    return location


@contextlib.contextmanager
def temporary_transaction(storage_options: Mapping[str, Any] | None) -> Iterator[Transaction]:
    """A temporary store to write in, which is removed afterwards."""
    location = temporary_location(storage_options)
    try:
        with Transaction(location) as transaction:
            yield transaction
    finally:
        location.remove()
