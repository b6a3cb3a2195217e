"""Copying a matrix from any format that is read to any that is written."""

from __future__ import annotations

import dataclasses
import functools
import os
import shutil
import warnings
import weakref
from collections.abc import Callable, Mapping
from typing import Any

from .export import anndata_files, writers
from .export.drafts import clear_drafts
from .export.publish import drafting
from .export.target import (
    COMPRESSIBLE,
    DENSE_TABLES,
    TABLES,
    check_compress,
    check_room_for_gaps,
    check_target,
    output_format,
)
from .formats.watch import Watch
from .matrices.labels import Labels
from .matrices.matrix import Matrix
from .matrices.streamed import Streamed, sorted_pieces
from .matrices.windowed import Windowed
from .opening import open_matrix
from .places.leftovers import temporary_folder
from .places.location import Location
from .store.copying import store_pieces, write_tiles
from .store.folder import TileFolder
from .store.packing import Packing
from .store.sinks import Uploads
from .store.stored_matrix import StoredMatrix
from .store.transaction import Transaction
from .views.transposed import TransposedStream

_WRITERS: dict[str, Callable[..., None]] = {
    "csr-zarr": anndata_files.write_csr_zarr,
    "dense-zarr": writers.write_dense_zarr,
    "mtx": writers.write_mtx,
    "npz": writers.write_npz,
    "npy": writers.write_npy,
    "h5ad": anndata_files.write_h5ad,
}

Compute = Callable[[Matrix, TileFolder], StoredMatrix]
"""Has workers write a matrix that only they can compute, such as a Dask array, as tiles."""


def convert(
    source: Any,
    target: str | os.PathLike[str],
    *,
    to: str | None = None,
    compress: bool | None = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    compute: Compute = write_tiles,
    **read_options: Any,
) -> Matrix:
    """As `gcepc.convert`, with `compute` in place of its client."""
    location = Location(target, storage_options)
    format = output_format(location, to)
    check_compress(location, format, compress)
    named = [Location(source, storage_options)] if isinstance(source, str | os.PathLike) else []
    if named or location.local:
        # Opening a file may take a pass over it. An object is not worth a further request.
        check_target(location, format, overwrite, named)
    matrix = open_matrix(source, storage_options=storage_options, **read_options)
    check_room_for_gaps(location, format, matrix.holds_kept_distances)
    inputs, watch = [each.location for each in matrix.sources()], Watch(matrix)
    # Read now, since the source may be gone before the result is.
    labels = tuple(side and Labels.of(side.arrow, side.keyed) for side in matrix.labels)
    carried = {"labels": labels, "best_first": matrix.best_first, "ranking": matrix.ranking}
    if format == "gcepc":
        if location.local:
            clear_drafts(location)
        packing = Packing.FULL if compress is None or compress else Packing.NONE
        with Transaction(location, overwrite, inputs, packing) as transaction:
            # Refuses to discard an interrupted product, unless told to overwrite.
            transaction.resume("a conversion")
            if isinstance(matrix, TransposedStream) and _is_computed(matrix):
                matrix = _computed(matrix, transaction.scratch, compute)
            if _is_computed(matrix):
                tiled = compute(matrix, transaction.folder)
            else:
                tiled = _tiles(matrix, transaction.folder, transaction.uploads)
            watch.check("it was being copied")
            return transaction.finish(tiled.replace(**carried))
    check_target(location, format, overwrite, inputs)
    with drafting(location) as draft:
        if _is_computed(matrix):
            # Workers can reach only the target's file system.
            shared = dataclasses.replace(draft.beside, location=draft.beside.location / "computed")
            matrix = _computed(matrix, shared, compute)
        if not isinstance(matrix, Windowed) or matrix.column_major:
            matrix = _tiles(matrix, TileFolder(draft.local / "tiles"))
        matrix = matrix.replace(**carried)
        with location.naming_errors("write"):
            if format in TABLES:
                reopen = _write_table(matrix, draft.file, location, format)
            else:
                is_chosen = compress is not None and format in COMPRESSIBLE
                _writer(format)(matrix, draft.file, **({"compress": compress} if is_chosen else {}))
                reopen = functools.partial(
                    open_matrix, location.url, storage_options=storage_options
                )
        watch.check("it was being copied")
        draft.publish(format, overwrite, inputs)
    return reopen().replace(**carried)


def _writer(format: str) -> Callable[..., None]:
    if format not in DENSE_TABLES:
        return _WRITERS[format]
    from .export.dense_tables import write_dense_table

    return functools.partial(write_dense_table, kind=format.removeprefix("dense-"))


def _write_table(
    matrix: Windowed, draft: Location, target: Location, format: str
) -> Callable[[], Matrix]:
    """Write a table. Returns what opens it, once it is at `target`."""
    from .export import tables

    written = tables.write_table(matrix, draft, format)
    if not tables.names_repeat(matrix):
        return functools.partial(tables.open_written, target, format, written)
    warnings.warn(
        f"Some rows or columns share a name, so {target} cannot tell them apart, and adds them up "
        'when it is opened anew. Write .h5ad or to="dense-parquet", or give distinct labels.',
        stacklevel=4,
    )
    # The table has lost which of two lines of one name an entry is in, so a copy stands for it.
    folder = Location(temporary_folder())
    weakref.finalize(folder, shutil.rmtree, folder.url, ignore_errors=True)
    copy = write_tiles(matrix, TileFolder(folder / "tiles"))
    kind = f"copy of the {format} table"
    return functools.partial(copy.replace, location=target, format=kind, shared=False, owner=folder)


def _is_computed(matrix: Matrix) -> bool:
    base = matrix.base if isinstance(matrix, TransposedStream) else matrix
    return not isinstance(base, Windowed | Streamed)


def _computed(matrix: Matrix, folder: TileFolder, compute: Compute) -> Windowed:
    if isinstance(matrix, TransposedStream):
        return compute(matrix.base, folder).transposed()
    return compute(matrix, folder)


def _tiles(matrix: Matrix, folder: TileFolder, uploads: Uploads | None = None) -> StoredMatrix:
    """A copy in row-major tiles."""
    if isinstance(matrix, TransposedStream) or (
        isinstance(matrix, Windowed) and matrix.column_major
    ):
        return store_pieces(sorted_pieces(matrix.entry_batches(), matrix), folder, matrix, uploads)
    return store_pieces(matrix.tile_pieces(), folder, matrix, uploads)
