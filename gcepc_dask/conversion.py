"""The public function that copies a matrix to another format."""

from __future__ import annotations

import functools
import os
from collections.abc import Mapping
from typing import Any

from gcepc_storage import convert as storage
from gcepc_storage.matrices.in_memory import is_instance
from gcepc_storage.matrices.matrix import Matrix
from gcepc_storage.store.copying import write_tiles
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.transforms.lazy import Lazy

from .jobs.scratch import Scratch


def convert(
    source: Any,
    target: str | os.PathLike[str],
    *,
    to: str | None = None,
    compress: bool | None = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    client: Any = None,
    scratch: str | os.PathLike[str] | None = None,
    **read_options: Any,
) -> Matrix:
    """Copy a matrix to another format, by streaming. If that fails, no output stays.

    Parameters
    ----------
    source : path, URL or object
        Whatever `open_matrix` takes.
    target : path or URL
    to : str, optional
        "gcepc", our own store; "parquet", "csv" or "tsv", a table of row, column and
        value; "dense-parquet", "dense-csv" or "dense-tsv", a table with a line for each row and
        its name; "h5ad" or "csr-zarr", AnnData; "dense-zarr" or "npy", an array; "mtx", Matrix
        Market; or "npz", for ``scipy.sparse.load_npz``. By default, what the name's suffix says,
        and otherwise "gcepc". A suffix that is only read, such as .txt or .h5, needs `to`.
    compress : bool, optional
        By default our own store is packed, as far as that pays and changes no value, and a dense
        Zarr array is compressed; False turns that off. True also gzips an .h5ad or .npz. Text is
        compressed if its name ends in .gz or .bz2, Parquet always, and the other formats never; a
        `compress` that says otherwise is refused.
    overwrite : bool
        Replace a matrix at `target`, once the new one is complete. Nothing else is replaced,
        and never a file that `source` is read from.
    storage_options : dict, optional
        For fsspec, if `source` or `target` is a URL. To give the source other options, pass the
        result of `open_matrix`.
    client : distributed.Client, optional
        Computes a source that is lazy, or a Dask array. By default, Dask's current scheduler does.
    scratch : path or URL, optional
        As for `crossprod`. The client's workers reach files that they cannot see by way of it.
    **read_options
        As for `open_matrix`, such as `labels`.

    Returns
    -------
    Matrix
        The target, opened. It has the source's shape and labels, even if the format has not.
    """
    return storage.convert(
        source,
        target,
        to=to,
        compress=compress,
        overwrite=overwrite,
        storage_options=storage_options,
        compute=functools.partial(_compute, client, Scratch.of(scratch, storage_options)),
        **read_options,
    )


def _compute(scheduler: Any, scratch: Scratch, matrix: Matrix, folder: TileFolder) -> StoredMatrix:
    """By our own rounds if Dask would use a cluster. Its other schedulers have no stragglers."""
    from dask.base import get_scheduler

    client: Any = getattr(get_scheduler(scheduler=scheduler), "__self__", None)
    client = client if is_instance(client, "distributed", "Client") else None
    if not (client or isinstance(matrix, Lazy)):
        return write_tiles(matrix, folder, scheduler)
    # This loads the kernels, which a conversion of files should not wait for.
    from .jobs.conversion import computed_tiles

    return computed_tiles(matrix, folder, client, scratch)
