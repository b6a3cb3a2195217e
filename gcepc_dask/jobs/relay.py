"""A local output that the workers cannot see: they write in the scratch space, and we fetch it."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import socket
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from gcepc_storage.errors import OutputExistsError
from gcepc_storage.matrices.matrix import Matrix
from gcepc_storage.places.location import Location
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.store.transaction import Transaction

from ..cluster.record import Record
from ..planning.workload import Resources
from .options import Options
from .session import Session, open_session

_TILES_AT_A_TIME = 8


class Relay(Transaction):
    """Stands in for the transaction `local`, which holds the output meanwhile.

    Its tiles stay on record until the output is complete, so an interrupted fetch resumes too.
    """

    def __init__(self, local: Transaction, options: Options, record: Record) -> None:
        # Clients on several hosts may share the scratch space, each with an output of this name.
        name = f"{socket.gethostname()}:{local.location.url}"
        location = options.placement.scratch.store_named_for(name)
        super().__init__(location, options.overwrite, packing=local.folder.packing)
        self.destination = local.location
        self._local, self._record, self._delivered = local, record, False
        try:
            local.resume("a job in the scratch space")
        except OutputExistsError:
            raise OutputExistsError(
                f"{local.location} holds an unfinished job, which these workers cannot see. Run it "
                "again on workers that can, or start afresh with overwrite=True (--overwrite)."
            ) from None

    def finish(self, matrix: StoredMatrix) -> StoredMatrix:
        matrix = self._local.finish(fetched(matrix, self._local.folder, self._record))
        self._delivered = True
        return matrix

    def __exit__(self, *exception: Any) -> None:
        super().__exit__(*exception)
        if self._delivered:
            self.location.remove()


@contextlib.contextmanager
def writing_session(
    transaction: Transaction,
    options: Options,
    record: Record,
    operands: Sequence[Matrix],
    suits_threads: Callable[[Resources], bool] = lambda resources: False,
) -> Iterator[tuple[Session, Transaction]]:
    """A session, and what its workers write in: `transaction` if they see it, or else a `Relay`."""
    with contextlib.ExitStack() as stack:
        used = transaction

        def relay() -> Location:
            nonlocal used
            used = stack.enter_context(Relay(transaction, options, record))
            return used.location

        job = options.placement, options.requirements, record, operands
        with open_session(*job, transaction.location, suits_threads, relay) as session:
            yield session, used


def fetched(matrix: StoredMatrix, folder: TileFolder, record: Record) -> StoredMatrix:
    """A copy in a local folder, file by file: nothing is decoded, and mirrored tiles stay so."""
    names = {
        tile.name: f"{folder.prefix}{tile.rows.start}-{tile.cols.start}-{tile.name[-12:]}"
        for tile in matrix.tiles
    }

    def fetch(name: str) -> None:
        source = matrix.folder / name
        if not (files := source.files()):
            raise source.not_found()
        for file in files:
            copy = folder.location / names[name] / file
            with (source / file).naming_errors("fetch"):
                os.makedirs(copy.parent.url, exist_ok=True)
                system, path = (source / file).filesystem()
                system.get_file(path, copy.url)

    record.begin_stage("fetching", len(names))
    pool = ThreadPoolExecutor(_TILES_AT_A_TIME, "gcepc-fetch")
    try:
        for _ in pool.map(fetch, names):
            record.steps_done += 1
            record.show()
    finally:
        pool.shutdown(cancel_futures=True)
    tiles = [dataclasses.replace(tile, name=names[tile.name]) for tile in matrix.tiles]
    return matrix.replace(folder=folder.location, location=folder.location, tiles=tiles)
