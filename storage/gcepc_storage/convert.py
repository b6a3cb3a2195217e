"""Copying a matrix from any format that is read to any that is written."""

from __future__ import annotations

import contextlib
import os
import tempfile
from collections.abc import Mapping
from typing import Any

from .export import writers
from .export.publish import draft_folder, publish
from .export.target import check_target, output_format
from .formats.sequential import Sequential, sorted_pieces
from .location import Location
from .matrix import Matrix, Transposed, Windowed
from .opening import open_matrix
from .store import sorting
from .store.copying import store_pieces, write_tiles
from .store.folder import TileFolder
from .store.stored_matrix import StoredMatrix
from .store.transaction import Transaction

_WRITERS = {
    "csr-zarr": writers.write_csr_zarr,
    "dense-zarr": writers.write_dense_zarr,
    "mtx": writers.write_mtx,
    "npz": writers.write_npz,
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
    source : path, URL or array
        Whatever `open_matrix` takes.
    target : path or URL
    to : {"gcepc", "csr-zarr", "dense-zarr", "mtx", "npz"}, optional
        Our own store; an AnnData store whose ``X`` is CSR; a Zarr array; Matrix Market; or a CSR
        array for `scipy.sparse.load_npz`. By default, "mtx" for a name that ends in .mtx,
        .mtx.gz or .mtx.bz2, "npz" for .npz, and otherwise "gcepc".
    overwrite : bool
        Replace a matrix at `target`, once the new one is complete. Nothing else is replaced.
    storage_options : dict, optional
        For fsspec, if `source` or `target` is a URL. To give the source other options, pass the
        result of `open_matrix`.
    client : distributed.Client, optional
        Computes a source that is a Dask array. By default, Dask's current scheduler does.
    **read_options
        As for `open_matrix`.

    Returns
    -------
    Matrix
        The target, opened.
    """
    location = Location(target, storage_options)
    format = output_format(location, to)
    # Before the source is opened, since that may take a pass over it.
    named = [Location(source, storage_options)] if isinstance(source, str | os.PathLike) else []
    check_target(location, format, overwrite, named)
    matrix = open_matrix(source, storage_options=storage_options, **read_options)
    inputs = [matrix.location] if matrix.location else []
    if format == "gcepc":
        with Transaction(location, overwrite, inputs) as transaction:
            # Refuses to discard an interrupted product, unless told to overwrite.
            transaction.resume("a conversion")
            return transaction.finish(_tiles(matrix, transaction.folder, client))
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
        draft = local / "draft" / location.name
        with location.naming_errors("write"):
            os.makedirs(draft.parent.url)
            _WRITERS[format](matrix, draft)
        # Something else may have come there in the meantime.
        check_target(location, format, overwrite, inputs)
        publish(draft, location, beside)
    return open_matrix(location.url, storage_options=storage_options)


def _tiles(matrix: Matrix, folder: TileFolder, client: Any) -> StoredMatrix:
    """A copy in row-major tiles."""
    if isinstance(matrix, Windowed) and matrix.column_major:
        if isinstance(matrix, Transposed):
            # Its own pieces are transposed blocks, with an offset for every row in each.
            stored = matrix.base
            found = (sorting.block_entries(*piece) for piece in stored.pieces(*stored.whole))
            batches = (sorting.Entries(cols, rows, values) for rows, cols, values in found)
        else:
            batches = (sorting.block_entries(*piece) for piece in matrix.pieces(*matrix.whole))
        return store_pieces(sorted_pieces(batches, matrix), folder, matrix)
    return write_tiles(matrix, folder, client)
