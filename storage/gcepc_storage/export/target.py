"""Where `convert` may write."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence

import numpy as np

from ..errors import InputError, InputTypeError, OutputExistsError, StoreError
from ..places.location import Location
from ..store.outputs import check_apart, check_output
from .anndata_files import import_h5py
from .streams import compresses
from .surplus import surplus

TABLES = "parquet", "csv", "tsv"
DENSE_TABLES = "dense-parquet", "dense-csv", "dense-tsv"
FORMATS = "gcepc", "csr-zarr", "dense-zarr", "mtx", "npz", "npy", "h5ad", *TABLES, *DENSE_TABLES
COMPRESSIBLE = "gcepc", "dense-zarr", "npz", "h5ad"
"""The formats that `compress=` chooses for."""

_SUFFIX = re.compile(r"\.(?:(mtx|csv|tsv)(?:\.gz|\.bz2)?|(npz|npy|h5ad|parquet))$")
_READ_ONLY_SUFFIX = re.compile(r"\.(txt|h5|zip|gz|bz2|xz|(mtx|csv|tsv)\.(zst|lz4))$")


def output_format(location: Location, to: str | None) -> str:
    """The format to write: `to`, or else what the name's suffix says, or else our own store."""
    if to is not None:
        if to not in FORMATS:
            raise InputError(f"to= (--to) must be one of {', '.join(FORMATS)}, not {to!r:.80}.")
        return to
    name = location.name.lower()
    if found := _SUFFIX.search(name):
        return found[1] or found[2]
    if found := _READ_ONLY_SUFFIX.search(name):
        raise InputError(
            f"Cannot write {location}: gcepc writes no {found[0]} files. End the name in .zarr, "
            ".parquet, .h5ad, .npz or .npy, or in .csv, .tsv or .mtx and perhaps .gz; or choose "
            f"with to= (--to): {', '.join(FORMATS)}."
        )
    return "gcepc"


def check_compress(location: Location, format: str, compress: bool | None) -> None:
    """Refuse a wish for compression, or for none, that the format or the name cannot grant."""
    if compress is None:
        return
    if not isinstance(compress, bool | np.bool_):
        raise InputTypeError(f"compress= must be True, False or None, not {compress!r:.80}.")
    is_text = format.endswith(("mtx", "csv", "tsv"))
    is_compressed = format.endswith("parquet") or (is_text and compresses(location))
    if format in COMPRESSIBLE or compress == is_compressed:
        return
    if is_text:
        remedy = "Text is compressed if its name ends in .gz or .bz2, and only then."
    else:
        remedy = f"Leave that out, or write one of {', '.join(COMPRESSIBLE)}."
    wish = "True (--compress)" if compress else "False (--no-compress)"
    raise InputError(f"Cannot write {location} as {format} with compress={wish}. {remedy}")


def check_room_for_gaps(location: Location, format: str, kept_distances: bool) -> None:
    if kept_distances and format in ("npy", "dense-zarr", *DENSE_TABLES):
        raise InputError(
            f"Cannot write {location} as {format}: every pair that was not kept would get the "
            "distance 0. Write .npz, .h5ad, .parquet or .csv, or save what to_neighbors() gives."
        )


def check_target(
    location: Location, format: str, overwrite: bool, inputs: Sequence[Location]
) -> None:
    """Refuse a target that may not be written in `format`. Changes nothing."""
    if location.local:
        _check_folder(location)
    if format == "gcepc":
        check_output(location, overwrite, inputs)
        return
    if format == "h5ad":
        import_h5py(location)
    check_apart(location, inputs)
    if not location.exists():
        return
    if format.endswith("zarr") and not location.is_file() and not location.children():
        return
    if more := surplus(location):
        raise OutputExistsError(
            f"{location} exists and is not just a matrix, so it is never replaced: it holds "
            f"{more:.200}. Choose another output, or remove it yourself."
        )
    if not overwrite:
        raise OutputExistsError(
            f"{location} already holds a matrix. Choose another output, or replace it with "
            "overwrite=True (--overwrite)."
        )


def _check_folder(location: Location) -> None:
    folder = next(parent for parent in location.parents() if parent.exists())
    if folder.is_file():
        raise InputError(f"Cannot write {location}: {folder} is a file, not a folder.")
    if not (location.exists() or os.access(folder.url, os.W_OK | os.X_OK)):
        raise StoreError(f"Cannot write {location}: there is no permission to write in {folder}.")
