"""Where `convert` may write."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence

from ..errors import GcepcError, InputError, OutputExistsError, StoreError
from ..formats.detect import detect
from ..formats.files import naming_damage, open_random
from ..formats.tables.columns import OWN_NAMES
from ..formats.tables.lines import TextFile
from ..location import Location
from ..opening import open_matrix
from ..store.stored_matrix import StoredMatrix
from ..store.transaction import check_apart, check_output
from .anndata_files import import_h5py

TABLES = "parquet", "csv", "tsv"
FORMATS = "gcepc", "csr-zarr", "dense-zarr", "mtx", "npz", "npy", "h5ad", *TABLES

_SUFFIX = re.compile(r"\.(?:(mtx|csv|tsv)(?:\.gz|\.bz2)?|(npz|npy|h5ad|parquet))$")
_READ_ONLY_SUFFIX = re.compile(r"\.(txt|h5|zip|gz|bz2|xz|(mtx|csv|tsv)\.(zst|lz4))$")
_ANNDATA_LABELS = {"obs/_index", "var/_index"}


def output_format(location: Location, to: str | None) -> str:
    """The format to write: `to`, or else what the name's suffix says, or else our own store."""
    if to is not None:
        if to not in FORMATS:
            raise InputError(f"to= (--to) must be one of {', '.join(FORMATS)}, not {to!r}.")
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
    if not _is_only_a_matrix(location):
        raise OutputExistsError(
            f"{location} exists and is not just a matrix, so it is never replaced. Choose another "
            "output, or remove it yourself."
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


def _is_only_a_matrix(location: Location) -> bool:
    """Whether replacing it loses nothing else: no annotations, no further columns."""
    try:
        kind = detect(location).kind
        if kind == "text":
            return _is_plain_text(TextFile(location))
        if kind == "parquet":
            return _is_plain_parquet(location)
        if kind == "hdf5":
            return _is_plain_h5ad(location)
        if kind not in ("npy", "npz", "zarr"):
            return False
        matrix = open_matrix(location.url, storage_options=location.storage_options)
    except GcepcError:
        return False
    if kind != "zarr" or isinstance(matrix, StoredMatrix):
        return True
    if str(matrix.location) != str(location):
        # It is a part of a larger store.
        return False
    if "path" not in matrix.details():
        return True
    members = _members(location)
    inside = {f"{m}/{name}" for m in members - {"X"} for name in _members(location / m)}
    return inside <= _ANNDATA_LABELS and not any((location / m).is_file() for m in members)


def _is_plain_text(file: TextFile) -> bool:
    if file.member:
        return False
    header = next(file.lines(), (0, ""))
    return header in ((1, mark.join(OWN_NAMES)) for mark in ",\t") or file.banner() is not None


def _is_plain_parquet(location: Location) -> bool:
    from ..formats.tables.parquet import open_parquet

    with open_parquet(location) as file:
        return bool(file.schema_arrow.names == OWN_NAMES)


def _is_plain_h5ad(location: Location) -> bool:
    h5py = import_h5py(location)
    with (
        open_random(location) as stream,
        naming_damage(location, "HDF5"),
        h5py.File(stream) as file,
    ):
        others = [file[name] for name in file if name != "X"]
        if "X" not in file or not all(isinstance(node, h5py.Group) for node in others):
            return False
        return {f"{group.name[1:]}/{name}" for group in others for name in group} <= _ANNDATA_LABELS


def _members(group: Location) -> set[str]:
    return {name for name in group.children() if name != "zarr.json" and not name.startswith(".")}
