"""Where `convert` may write."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence

from ..errors import GcepcError, InputError, OutputExistsError, StoreError
from ..formats.detect import detect
from ..formats.tables.lines import TextFile
from ..location import Location
from ..opening import open_matrix
from ..store.stored_matrix import StoredMatrix
from ..store.transaction import check_apart, check_output

FORMATS = "gcepc", "csr-zarr", "dense-zarr", "mtx", "npz"

_SUFFIXES = {r"\.mtx(\.gz|\.bz2)?$": "mtx", r"\.npz$": "npz"}
_READ_ONLY_SUFFIX = re.compile(r"\.(csv|tsv|txt|parquet|h5ad|h5|npy|zip|gz|bz2|xz)$")
_ANNDATA_LABELS = {"obs/_index", "var/_index"}


def output_format(location: Location, to: str | None) -> str:
    """The format to write: `to`, or else what the name's suffix says, or else our own store."""
    if to is not None:
        if to not in FORMATS:
            raise InputError(f"to= (--to) must be one of {', '.join(FORMATS)}, not {to!r}.")
        return to
    name = location.name.lower()
    for suffix, format in _SUFFIXES.items():
        if re.search(suffix, name):
            return format
    if found := _READ_ONLY_SUFFIX.search(name):
        raise InputError(
            f"Cannot write {location}: gcepc writes no {found[0]} files. End the name in .zarr, "
            f".mtx, .mtx.gz, .mtx.bz2 or .npz, or choose with to= (--to): {', '.join(FORMATS)}."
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
            return TextFile(location).banner() is not None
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


def _members(group: Location) -> set[str]:
    return {name for name in group.children() if name != "zarr.json" and not name.startswith(".")}
