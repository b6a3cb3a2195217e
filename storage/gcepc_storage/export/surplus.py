"""What a file or folder holds beyond a matrix, which replacing it would lose."""

from __future__ import annotations

import math
import os
import re
import zipfile
from collections.abc import Iterable, Iterator

from ..errors import GcepcError
from ..formats.arrays.npy import read_header
from ..formats.arrays.packing import PACKING_ATTRIBUTES
from ..formats.dense.signs import OWN_CORNER
from ..formats.detect import detect
from ..formats.files import naming_damage, open_random
from ..formats.tables.columns import OWN_NAMES
from ..formats.tables.lines import TextFile
from ..matrices.ranking import RANKING_NOTE
from ..opening import open_matrix
from ..places.location import Location
from ..store.manifest import foreign_attributes
from ..store.outputs import foreign_names
from ..store.stored_matrix import StoredMatrix
from .anndata_files import EMBEDDING, MAPPINGS, import_h5py

_NO_MATRIX = "something else"

_NPZ_ALWAYS = {"data", "shape", "format", "_is_array", "fill_value", RANKING_NOTE}
_NPZ_COMPRESSED = {"indices", "indptr", "compressed_axes"}
_NPZ_BY_LAYOUT = {"coo": {"row", "col", "coords"}, "dia": {"offsets"}}

_NODE = re.compile(
    rf"|X|(X/)?(data|indices|indptr)|(obs|var)(/_index(/values|/mask)?)?|raw|{'|'.join(MAPPINGS)}"
)
"""The paths in an array, in a sparse group, and in AnnData that has only `X` and names."""
_ATTRIBUTES = {
    *("encoding-type", "encoding-version", "shape", "_index", "column-order", "na-value"),
    *("h5sparse_format", "h5sparse_shape", "_ARRAY_DIMENSIONS", RANKING_NOTE, *PACKING_ATTRIBUTES),
}
_ZARR_FILE = re.compile(
    r"(?P<node>.*?)(^|/)"
    r"((?P<metadata>zarr\.json|\.z(array|group|attrs|metadata))|c([./]\d+)*|\d+([./]\d+)*)"
)
_BY_FILE_BROWSERS = ".DS_Store", "Thumbs.db"
_PARQUET_NOTES = {b"gcepc", b"pandas", b"ARROW:schema"}


def surplus(location: Location) -> str | None:
    """One thing that is there and is no part of a matrix, in words for a message."""
    try:
        return next(_surplus(location), None)
    except GcepcError:
        return _NO_MATRIX


def _surplus(location: Location) -> Iterator[str]:
    kind = detect(location).kind
    if kind == "text":
        return _in_text(TextFile(location))
    if kind == "parquet":
        return _in_parquet(location)
    if kind == "hdf5":
        return _in_hdf5(location)
    if kind not in ("npy", "npz", "zarr"):
        return iter([_NO_MATRIX])
    matrix = open_matrix(location.url, storage_options=location.storage_options)
    if kind == "npy":
        return _in_npy(location)
    if kind == "npz":
        return _in_npz(location, matrix.details()["layout"])
    if isinstance(matrix, StoredMatrix):
        return _in_own_store(location)
    if str(matrix.location) != str(location):
        return iter(["a part of a larger store"])
    return _in_zarr(location)


def _in_own_store(location: Location) -> Iterator[str]:
    yield from _in_attributes(foreign_attributes(location))
    for name in foreign_names(location):
        if os.path.basename(name) not in _BY_FILE_BROWSERS:
            yield repr(name)


def _in_text(file: TextFile) -> Iterator[str]:
    ours = [(1, mark.join(OWN_NAMES)) for mark in ",\t"]
    first = next(file.lines(), (0, ""))
    is_dense = first[0] == 1 and first[1].startswith(OWN_CORNER)
    if file.member or not (first in ours or is_dense or file.banner()):
        yield _NO_MATRIX
    elif is_dense:
        # Its header cannot show that a column of text was added. Reading it raises if so.
        location = file.location
        for _ in open_matrix(location.url, storage_options=location.storage_options).tile_pieces():
            pass


def _in_parquet(location: Location) -> Iterator[str]:
    from ..formats.tables.parquet_table import METADATA_KEY, note, open_parquet

    with open_parquet(location) as file:
        schema = file.schema_arrow
        dense_width = note(schema, METADATA_KEY).get("dense")
    if schema.names != OWN_NAMES and dense_width != len(schema.names):
        yield "other columns than row, column and value"
    for key in sorted(set(schema.metadata or ()) - _PARQUET_NOTES):
        yield f"the metadata {key.decode(errors='replace')!r}"


def _in_npy(location: Location) -> Iterator[str]:
    with open_random(location) as file, naming_damage(location, ".npy"):
        header = read_header(file)
        end = file.tell() + math.prod(header.shape) * header.dtype.itemsize
        if file.seek(0, os.SEEK_END) > end:
            yield "further data after its array"


def _in_npz(location: Location, layout: str) -> Iterator[str]:
    known = _NPZ_ALWAYS | _NPZ_BY_LAYOUT.get(layout, _NPZ_COMPRESSED)
    with open_random(location) as file, naming_damage(location, ".npz"):
        names = zipfile.ZipFile(file).namelist()
    return (repr(name) for name in names if name.removesuffix(".npy") not in known)


def _in_attributes(names: Iterable[str]) -> Iterator[str]:
    return (f"the attribute {name!r}" for name in names if name not in _ATTRIBUTES)


def _in_hdf5(location: Location) -> Iterator[str]:
    h5py = import_h5py(location)
    with (
        open_random(location) as stream,
        naming_damage(location, "HDF5"),
        h5py.File(stream) as file,
    ):
        # What a decomposition wrote stands for one matrix, unless more has been added.
        is_embedding = "X" not in file and all(path in file for path in EMBEDDING)
        if not ("X" in file or is_embedding) or file.userblock_size:
            yield _NO_MATRIX
        paths = [""]
        while paths:
            node = file[(path := paths.pop()) or "/"]
            yield from _in_attributes(node.attrs)
            if isinstance(node, h5py.Group):
                inside = [f"{path}/{name}".lstrip("/") for name in node]
                others = (name for name in inside if not (is_embedding and name in EMBEDDING))
                yield from (repr(name) for name in others if not _NODE.fullmatch(name))
                paths += inside
            elif not _may_be_an_array(path) and node.shape is not None:
                yield repr(path)
        yield from (repr(name) for name in ("data", "indices", "indptr") if name in file)


def _may_be_an_array(path: str) -> bool:
    return path not in ("obs", "var", "raw", *MAPPINGS)


def _in_zarr(location: Location) -> Iterator[str]:
    arrays, chunks = set(), {}
    for file in _files(location):
        if os.path.basename(file) in _BY_FILE_BROWSERS:
            continue
        found = _ZARR_FILE.fullmatch(file)
        if not (found and _NODE.fullmatch(found["node"])):
            yield repr(file)
        elif not found["metadata"]:
            chunks[found["node"]] = file
        elif isinstance(document := (location / file).read_json(), dict):
            is_attributes = found["metadata"] == ".zattrs"
            yield from _in_attributes(document if is_attributes else document.get("attributes", ()))
            if "shape" in document and not is_attributes:
                arrays.add(found["node"])
    for node, file in chunks.items():
        beside_x = node in ("data", "indices", "indptr") and (location / "X").exists()
        if beside_x or not (node in arrays and _may_be_an_array(node)):
            yield repr(file)


def _files(folder: Location) -> Iterator[str]:
    if not folder.local:
        # An object store may mark a folder by an empty file.
        yield from (file for file in folder.files() if file and not file.endswith("/"))
        return
    for inside, _, names in os.walk(folder.url):
        for name in names:
            yield os.path.relpath(os.path.join(inside, name), folder.url).replace(os.sep, "/")
