"""The part of a conversion that runs on workers."""

from __future__ import annotations

import contextlib
import dataclasses
from typing import TYPE_CHECKING

from gcepc_storage.matrices.matrix import Matrix
from gcepc_storage.places.location import Location
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.transforms.lazy import Lazy

from ..cluster.record import Record
from ..stages.copying import copied
from .relay import fetched
from .resolving import passing_over
from .scratch import Scratch

if TYPE_CHECKING:
    from distributed import Client


def computed_tiles(
    matrix: Matrix, folder: TileFolder, client: Client | None, scratch: Scratch
) -> StoredMatrix:
    """Have the workers write a lazy matrix or a Dask array as tiles; without a client, threads do.

    If they cannot see `folder`, the tiles reach it by way of the scratch space.
    """
    record, used = Record(), folder
    with contextlib.ExitStack() as stack:

        def relay() -> Location:
            nonlocal used
            transaction = stack.enter_context(scratch.with_options_of(matrix).transaction())
            used = dataclasses.replace(transaction.folder, packing=folder.packing)
            return transaction.location

        with passing_over(matrix, record, scratch, client, folder.root, relay) as resolver:
            if isinstance(matrix, Lazy):
                view = resolver.by_rows(resolver.readable(matrix))
                tiled = copied(resolver.session.workers, [view], used)[0]
            else:
                from .dask_input import stage_dask_array

                tiled = stage_dask_array(resolver.session.driver, matrix, used)
        return tiled if used is folder else fetched(tiled, folder, record)
