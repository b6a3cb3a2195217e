"""Copying a matrix from any format that is read to any that is written."""

from __future__ import annotations

import contextlib
import functools
import os
import shutil
import tempfile
import weakref
from collections.abc import Callable, Mapping
from typing import Any

from .export import anndata_files, writers
from .export.publish import draft_folder, publish
from .export.target import TABLES, check_target, output_format
from .formats.sequential import Sequential, sorted_pieces
from .labels import Labels
from .location import Location
from .matrix import Matrix, TransposedSource
from .opening import open_matrix
from .store.copying import store_pieces, write_tiles
from .store.folder import TileFolder
from .store.sinks import Uploads
from .store.stored_matrix import StoredMatrix
from .store.transaction import Transaction
from .windowed import Windowed

_WRITERS = {
    "csr-zarr": anndata_files.write_csr_zarr,
    "dense-zarr": writers.write_dense_zarr,
    "mtx": writers.write_mtx,
    "npz": writers.write_npz,
    "npy": writers.write_npy,
    "h5ad": anndata_files.write_h5ad,
}


def convert(
    source: Any,
    target: str | os.PathLike[str],
    *,
    to: str | None = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    client: Any = None,
    **read_options: Any,
) -> Matrix:
    """Copy a matrix to another format, by streaming. If that fails, no output stays.

    Parameters
    ----------
    source : path, URL or object
        Whatever `open_matrix` takes.
    target : path or URL
    to : str, optional
        "gcepc", our own store; "parquet", "csv" or "tsv", a table of `row`, `column` and
        `value`; "h5ad" or "csr-zarr", AnnData; "dense-zarr" or "npy", an array; "mtx", Matrix
        Market; or "npz", for `scipy.sparse.load_npz`. By default, what the name's suffix says,
        and otherwise "gcepc". Text is compressed if the name ends in .gz or .bz2.
    overwrite : bool
        Replace a matrix at `target`, once the new one is complete. Nothing else is replaced.
    storage_options : dict, optional
        For fsspec, if `source` or `target` is a URL. To give the source other options, pass the
        result of `open_matrix`.
    client : distributed.Client, optional
        Computes a source that is a Dask array. By default, Dask's current scheduler does.
    **read_options
        As for `open_matrix`, such as `labels`.

    Returns
    -------
    Matrix
        The target, opened. It has the source's shape and labels, even if the format has not.
    """
    location = Location(target, storage_options)
    format = output_format(location, to)
    named = [Location(source, storage_options)] if isinstance(source, str | os.PathLike) else []
    if named or location.local:
        # Opening a file may take a pass over it. An object is not worth a further request.
        check_target(location, format, overwrite, named)
    matrix = open_matrix(source, storage_options=storage_options, **read_options)
    inputs = [matrix.location] if matrix.location else []
    # Read now, since the source may be gone before the result is.
    labels = tuple(side and Labels.of(side.arrow, side.keyed) for side in matrix.labels)
    carried = {"labels": labels, "best_first": matrix.best_first}
    if format == "gcepc":
        with Transaction(location, overwrite, inputs) as transaction:
            # Refuses to discard an interrupted product, unless told to overwrite.
            transaction.resume("a conversion")
            tiled = _tiles(matrix, transaction.folder, client, transaction.uploads)
            return transaction.finish(tiled.replace(**carried))
    check_target(location, format, overwrite, inputs)
    with contextlib.ExitStack() as stack:
        beside = local = stack.enter_context(draft_folder(location))
        if not location.local:
            local = Location(stack.enter_context(tempfile.TemporaryDirectory(prefix="gcepc-")))
        if not isinstance(matrix, Windowed) or matrix.column_major:
            # Workers compute a Dask array, and can reach only the target's file system.
            on_workers = not isinstance(matrix, Windowed | Sequential)
            shared = TileFolder(beside / "tiles", lease=beside / "lease", root=beside)
            matrix = _tiles(matrix, shared if on_workers else TileFolder(local / "tiles"), client)
        matrix = matrix.replace(**carried)
        draft = local / "draft" / location.name
        with location.naming_errors("write"):
            os.makedirs(draft.parent.url)
            if format in TABLES:
                reopen = _write_table(matrix, draft, location, format)
            else:
                _WRITERS[format](matrix, draft)
                reopen = functools.partial(
                    open_matrix, location.url, storage_options=storage_options
                )
        # Something else may have come there in the meantime.
        check_target(location, format, overwrite, inputs)
        publish(draft, location, beside)
    return reopen().replace(**carried)


def _write_table(
    matrix: Windowed, draft: Location, target: Location, format: str
) -> Callable[[], Matrix]:
    """Write a table. Returns what opens it, once it is at `target`."""
    from .export import tables

    written = tables.write_table(matrix, draft, format)
    if not tables.names_repeat(matrix):
        return functools.partial(tables.open_written, target, format, written)
    # The table has lost which of two lines of one name an entry is in, so a copy stands for it.
    folder = Location(tempfile.mkdtemp(prefix="gcepc-"))
    weakref.finalize(folder, shutil.rmtree, folder.url, ignore_errors=True)
    copy = write_tiles(matrix, TileFolder(folder / "tiles"))
    kind = f"copy of the {format} table"
    return functools.partial(copy.replace, location=target, format=kind, shared=False, owner=folder)


def _tiles(
    matrix: Matrix, folder: TileFolder, client: Any, uploads: Uploads | None = None
) -> StoredMatrix:
    """A copy in row-major tiles."""
    if isinstance(matrix, TransposedSource) or (
        isinstance(matrix, Windowed) and matrix.column_major
    ):
        return store_pieces(sorted_pieces(matrix.entry_batches(), matrix), folder, matrix, uploads)
    if isinstance(matrix, Windowed | Sequential):
        return store_pieces(matrix.tile_pieces(), folder, matrix, uploads)
    return write_tiles(matrix, folder, client)
