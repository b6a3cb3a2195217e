"""The formats of files and folders: how each is recognised, and what opens it.

The first entry whose container fits a source settles the container. Among the formats in that
container, the options choose, or else the first whose sign is there. So a format that comes after
one without a sign is read only when it is asked for.
"""

from __future__ import annotations

import importlib
import os
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from ..matrices.matrix import Matrix
from ..places.web import ZARR_METADATA
from .arrays.ten_x_files import ten_x_prefix
from .dense.signs import OWN_CORNER
from .probe import Probe
from .tables.parquet_folder import parquet_parts

Sign = Callable[[Probe], object]
"""Gives something true if it is there."""


class Container(NamedTuple):
    """A kind of file or folder, which its content tells."""

    name: str
    sign: Sign
    has_inner_paths: bool = False


class Format(NamedTuple):
    title: str
    """For messages."""
    container: Container
    reader: str
    """A function or class of this package, from a `Probe` and the options to a `Matrix`."""
    sign: Sign = lambda probe: True
    name: str = ""
    """What `format=` calls it, if that can choose it."""
    options: tuple[str, ...] = ()
    """Those of `open_matrix` that the reader takes."""
    implied_by: tuple[str, ...] = ()
    """Those that choose this format, as its name does."""

    def open(self, probe: Probe, options: dict[str, Any]) -> Matrix:
        # Only now, since readers import heavy libraries.
        module, _, function = self.reader.rpartition(".")
        reader = getattr(importlib.import_module(f".{module}", __package__), function)
        matrix: Matrix = reader(probe, **options)
        return matrix


def _begins(magic: bytes) -> Sign:
    return lambda probe: probe.head.startswith(magic)


def _named(*suffixes: str) -> Sign:
    return lambda probe: probe.has_suffix(*suffixes)


def _opens_with(pattern: str) -> Sign:
    return lambda probe: re.match(pattern, probe.top)


def _is_svmlight(probe: Probe) -> bool:
    """By its suffix, or by a line that has a target and two pairs such as 3:0.5."""
    line = r"(?m)^[-+\d.,e]*([ \t]+(\d+|qid):[-+\d.e]+){2,}[ \t]*(#.*)?$"
    return probe.has_suffix("svm", "svmlight", "libsvm") or bool(re.search(line, probe.top))


def _are_word_vectors(probe: Probe) -> bool:
    """By a size line above a vector of that length, or by an unquoted word before real numbers."""
    first, _, rest = probe.top.partition("\n")
    if size := re.fullmatch(r"\d+ (\d{1,9}) *", first):
        values = rest.partition("\n")[0].split(" ", 1)[-1].split()
        return len(values) == int(size[1]) > 1 and not values[0].isdigit()
    if re.fullmatch(r"\S+( 0){4,} *", first):
        # The vector of a padding word shows nothing.
        first = rest.partition("\n")[0]
    word, *values = first.split(" ")
    reals = (re.fullmatch(r"(-?\d+(\.\d+)?(e[-+]?\d+)?)?", value) for value in values)
    is_word = re.fullmatch(r'\.|[^-+.\d"#%\t][^\t,;]*', word)
    return bool(is_word) and first.count(".") > 3 and all(reals)


def _is_zipped_zarr(probe: Probe) -> bool:
    return any(os.path.basename(name) in ZARR_METADATA for name in probe.zip_members)


def _is_ten_x(probe: Probe) -> bool:
    return not probe.is_file and ten_x_prefix(probe.location) is not None


def _is_parquet(probe: Probe) -> bool:
    return probe.head.startswith(b"PAR1") if probe.is_file else bool(parquet_parts(probe.location))


ZARR = Container("zarr", Probe.is_zarr, has_inner_paths=True)
ZIPPED_ZARR = Container("zipped-zarr", _is_zipped_zarr, has_inner_paths=True)
NPZ = Container("npz", lambda probe: any(name.endswith(".npy") for name in probe.zip_members))
NPY = Container("npy", _begins(b"\x93NUMPY"))
TEN_X = Container("10x", _is_ten_x)
PARQUET = Container("parquet", _is_parquet)
NPY_FOLDER = Container("npy-folder", lambda probe: probe.files_ending(".npy"))
HDF5 = Container("hdf5", Probe.is_hdf5, has_inner_paths=True)
TEXT = Container("text", lambda probe: probe.is_file and not probe.zip_members)
"""Any other file. It may be compressed, or the one matrix of a tar archive."""

_TRIPLETS = "columns", "index_base", "shape", "labels", "symmetric"
_DELIMITED = "header", "delimiter", "decimal"

FORMATS = (
    Format("Zarr", ZARR, "arrays.readers.open_zarr"),
    Format("zipped Zarr", ZIPPED_ZARR, "arrays.readers.open_zarr"),
    Format("a .npz file", NPZ, "arrays.npz.open_npz"),
    Format("a .npy file", NPY, "arrays.npy.open_npy"),
    Format("a 10x folder", TEN_X, "arrays.ten_x_folder.open_ten_x_folder"),
    Format("Parquet", PARQUET, "tables.parquet_readers.open_parquet_table", options=_TRIPLETS),
    Format(
        "Parquet triplets",
        PARQUET,
        "tables.parquet_readers.open_parquet_triplets",
        name="triplets",
        options=_TRIPLETS,
    ),
    Format(
        "read as text",
        PARQUET,
        "tables.parquet_readers.open_parquet_texts",
        options=("ngrams", "text", "id"),
        implied_by=("ngrams",),
    ),
    Format(
        "a dense table",
        PARQUET,
        "tables.parquet_readers.open_dense_parquet",
        name="dense",
        options=("vectors", "id", "columns"),
        implied_by=("vectors", "id"),
    ),
    Format("a folder of .npy shards", NPY_FOLDER, "arrays.npy_folder.open_npy_folder"),
    Format(
        "loom",
        HDF5,
        "arrays.loom.open_loom",
        sign=lambda probe: probe.has_suffix("loom") and not probe.inner,
    ),
    Format("HDF5", HDF5, "arrays.readers.open_hdf5"),
    Format("fvecs", TEXT, "dense.fvecs.Fvecs", _named("fvecs", "ivecs", "bvecs"), name="fvecs"),
    Format(
        "Matrix Market",
        TEXT,
        "tables.matrix_market.open_matrix_market",
        sign=lambda probe: probe.text.named_mtx or probe.text.banner(),
        name="mtx",
        options=("decimal",),
    ),
    Format(
        "FPS",
        TEXT,
        "lists.fps.Fps",
        sign=lambda probe: probe.has_suffix("fps") or probe.top.startswith(("#FPS1", "#num_bits=")),
        name="fps",
    ),
    Format(
        "an adjacency list",
        TEXT,
        "lists.adjacency.Adjacency",
        sign=_named("adjlist"),
        name="adjacency",
        options=("index_base", "shape", "labels", "symmetric", "delimiter"),
    ),
    Format(
        "svmlight",
        TEXT,
        "lists.svmlight.Svmlight",
        sign=_is_svmlight,
        name="svmlight",
        options=("index_base", "shape"),
    ),
    Format(
        "docword",
        TEXT,
        "lists.docword.Docword",
        sign=_opens_with(r"(\d+[ \t]*\n){3}\d+[ \t]+\d+[ \t]+\S+[ \t]*\n"),
        name="docword",
    ),
    Format(
        "a dense table that gcepc wrote",
        TEXT,
        "dense.own_table.open_own_table",
        sign=_opens_with(re.escape(OWN_CORNER) + "[,;\t]"),
        name="dense",
        options=("decimal",),
    ),
    Format(
        "GCT",
        TEXT,
        "dense.gct.open_gct",
        sign=_opens_with(r"#1\.[23]\s*\n\d+\s+\d+\s"),
        name="dense",
        options=("decimal",),
    ),
    Format(
        "word vectors",
        TEXT,
        "dense.word_vectors.open_word_vectors",
        sign=_are_word_vectors,
        name="dense",
        options=("decimal",),
    ),
    Format("a table", TEXT, "tables.text_table.open_text_table", options=_TRIPLETS + _DELIMITED),
    Format(
        "read as triplets",
        TEXT,
        "tables.text_triplets.open_text_triplets",
        name="triplets",
        options=_TRIPLETS + _DELIMITED,
    ),
    Format(
        "read as text",
        TEXT,
        "lists.texts.open_texts",
        options=("ngrams", "text", "id", "header", "delimiter"),
        implied_by=("ngrams",),
    ),
    Format(
        "a dense table",
        TEXT,
        "tables.text_table.open_dense_text",
        name="dense",
        options=("id", "columns", *_DELIMITED),
        implied_by=("id",),
    ),
)

NAMES = tuple(dict.fromkeys(format.name for format in FORMATS if format.name))
"""What `format=` takes."""
