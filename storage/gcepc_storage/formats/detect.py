"""What kind of thing a path leads to, told by its content."""

from __future__ import annotations

import os
import zipfile
from typing import NamedTuple

from ..errors import InputError, StoreError
from ..location import Location
from ..web import ZARR_METADATA
from .arrays.ten_x_files import ten_x_files, ten_x_prefix
from .files import naming_damage, open_random, refuse_dangling
from .tables.parquet_folder import parquet_parts

_HEAD_BYTES = 2**14
"""What is downloaded at a time to tell a file's kind."""

_MAGIC = {
    b"\x89HDF\r\n\x1a\n": "hdf5",
    b"\x93NUMPY": "npy",
    b"PAR1": "parquet",
    b"PK\x03\x04": "zip",
}


class Found(NamedTuple):
    kind: str
    """zarr, zipped-zarr, hdf5, npy, npz, 10x, parquet, parquet-folder or text."""
    location: Location
    inner: str = ""
    """The rest of the path, inside the file or store; for 10x, the prefix of the files' names."""


def detect(location: Location) -> Found:
    if location.exists():
        if location.is_file():
            return Found(_file_kind(location), location)
        if _is_zarr(location):
            return _zarr_root(location, "")
        if (prefix := ten_x_prefix(location)) is not None:
            return Found("10x", location, prefix)
        if parquet_parts(location):
            return Found("parquet-folder", location)
        for name in ZARR_METADATA:
            refuse_dangling(location / name)
        names = location.children()
        holds = f" It holds {', '.join(names[:8])}." if names else " It is empty."
        raise InputError(
            f"{location} is a folder, but not a Zarr store.{holds * location.listable} Name a "
            "matrix file or store."
        )
    refuse_dangling(location)
    outer, inner = location, ""
    while _has_parent(outer):
        outer, inner = outer.parent, f"{outer.name}/{inner}".rstrip("/")
        if not outer.exists():
            continue
        if not outer.is_file():
            if _is_zarr(outer):
                return _zarr_root(outer, inner)
        elif (kind := _file_kind(outer)) in ("hdf5", "zipped-zarr"):
            return Found(kind, outer, inner)
        break
    if not location.listable and ten_x_files(location, ""):
        return Found("10x", location)
    if _has_parent(location) and ten_x_files(location.parent, location.name):
        return Found("10x", location.parent, location.name)
    raise location.not_found()


def _has_parent(location: Location) -> bool:
    return "/" in str(location).rpartition("://")[2].rstrip("/")


def _is_zarr(folder: Location) -> bool:
    return any((folder / name).exists() for name in ZARR_METADATA)


def _zarr_root(node: Location, inner: str) -> Found:
    try:
        while _has_parent(node) and _is_zarr(node.parent):
            node, inner = node.parent, f"{node.name}/{inner}".rstrip("/")
    except StoreError:
        # What lies above a store need not be readable.
        pass
    return Found("zarr", node, inner)


def _file_kind(location: Location) -> str:
    with open_random(location, _HEAD_BYTES) as file:
        with location.naming_errors("read"):
            head = file.read(8)
        kind = next((kind for magic, kind in _MAGIC.items() if head.startswith(magic)), "text")
        if kind != "zip":
            return kind
        with naming_damage(location, "a zip file"), zipfile.ZipFile(file) as archive:
            names = archive.namelist()
    if any(os.path.basename(name) in ZARR_METADATA for name in names):
        return "zipped-zarr"
    if any(name.endswith(".npy") for name in names):
        return "npz"
    raise InputError(
        f"{location} is a zip file of {', '.join(names[:8])}, which is neither Zarr nor .npz. "
        "Unpack the matrix, or save a spreadsheet as CSV."
    )
