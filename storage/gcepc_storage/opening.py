"""From whatever a user passes to a `Matrix`. A reader is imported only for its own format."""

from __future__ import annotations

import operator
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from . import blocks
from .errors import InputError
from .formats.arrays.readers import open_arrays, open_object
from .formats.detect import detect
from .formats.tables.lines import TextFile
from .formats.tables.options import inapplicable, spelled
from .location import Location
from .matrix import Matrix
from .store.manifest import open_store, read_manifest

_TABLE_OPTIONS = "columns", "index_base", "shape", "labels"


def open_matrix(
    source: Any,
    *,
    format: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    columns: Sequence[int | str] | None = None,
    index_base: int | None = None,
    shape: tuple[int, int] | None = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    labels: bool | str = False,
) -> Matrix:
    """Open a matrix without loading it.

    Pass the result as an operand to read a file with these options. Triplets are read through
    once, to find their shape and dtype; of other files only the header is read.

    Parameters
    ----------
    source : path, URL or object
        A gcepc store; Matrix Market; AnnData in Zarr or HDF5, with an optional inner path such
        as ``data.h5ad/layers/counts``; a 10x folder or .h5; a Zarr array or HDF5 dataset; .npy; a
        sparse .npz; or triplets in text or Parquet. Or an object: a SciPy, NumPy, `sparse`, Zarr,
        h5py or Dask array; AnnData, in memory, backed or a view; or a pandas frame or series.
        A `Matrix` is returned as it is.
    format : {"mtx", "triplets"}, optional
        How to read a text file. By default, as Matrix Market if it has the banner or is named
        .mtx, and as triplets otherwise. Other formats are told by their content. "triplets" also
        says that a table of three columns is not a dense matrix.
    storage_options : dict, optional
        For fsspec, if `source` is a URL.
    columns : sequence of int or str, optional
        Triplets: the columns of the row index, the column index and the value, by name or by
        position from 0. With two, every value is 1. By default they are told from the header,
        or taken in order if there are no more than three.
    index_base : {0, 1}, optional
        Triplets: the index of the first row and column. Default 0.
    shape : (int, int), optional
        Triplets: by default, the smallest shape that holds the entries.
    header : bool, optional
        Text triplets: whether a line of names precedes the entries. By default, it does if a
        line without numbers is there.
    delimiter : str, optional
        Text triplets: the mark between fields, where " " is any run of spaces and tabs.
        By default, whichever of ``; , | ::``, tab and space fits the first lines.
    decimal : {".", ","}, optional
        Text: the decimal mark. Needed only where it might be a thousands separator.
    labels : bool or "shared"
        Triplets: whether the indices are names, which may be any text or integers of any size.
        Each side gets its distinct names in sorted order, and "shared" gives both sides one
        list, for a graph. A table with an index column of text is read so unasked.

    Returns
    -------
    Matrix
        With ``shape``, ``dtype``, ``to_scipy()``, ``to_numpy()``, ``to_sparse()`` and
        ``to_dask()``. A vector is one column.

    Raises
    ------
    GcepcError
        If the source is missing, damaged or ambiguous, or an option does not apply to it.

    Examples
    --------
    >>> open_matrix(np.eye(3)).shape
    (3, 3)
    """
    options = _checked(
        format=format,
        columns=columns,
        index_base=index_base,
        shape=shape,
        header=header,
        delimiter=delimiter,
        decimal=decimal,
        labels=labels,
    )
    if isinstance(source, str | os.PathLike):
        return _open_path(Location(source, storage_options), options)
    matrix = open_object(source)
    kind = "a matrix that is already open" if matrix is source else f"a {matrix.format}"
    return _without_options(matrix, options, kind)


def _checked(**given: Any) -> dict[str, Any]:
    """The options that were given, as plain Python values."""
    options = {name: value for name, value in given.items() if value is not None}

    def refuse(name: str, rule: str) -> InputError:
        return InputError(f"{spelled(name)} must be {rule}, not {given[name]!r}.")

    choices = {
        "format": ("mtx", "triplets"),
        "index_base": (0, 1),
        "header": (True, False),
        "decimal": (".", ","),
        "labels": (False, True, "shared"),
    }
    for name, allowed in choices.items():
        if name in options:
            if np.ndim(options[name]) or options[name] not in allowed:
                raise refuse(name, " or ".join(map(repr, allowed)))
            options[name] = allowed[allowed.index(options[name])]
    if options.get("labels") is False:
        del options["labels"]
    if "delimiter" in options:
        mark = options["delimiter"] = "\t" if given["delimiter"] == r"\t" else given["delimiter"]
        if not (isinstance(mark, str) and re.fullmatch(r"[\t ]|[!$&'()*,/:;<=>?@\\^_`|~]+", mark)):
            raise refuse("delimiter", "punctuation that is in no number, a tab or a space")
    if "columns" in options:
        try:
            found = [c if isinstance(c, str) else operator.index(c) for c in given["columns"]]
        except TypeError:
            found = []
        if len(found) not in (2, 3) or isinstance(given["columns"], str | bytes | set | Mapping):
            raise refuse("columns", "two or three names or positions: row, column and value")
        options["columns"] = found
    if "shape" in options:
        try:
            rows, cols = map(operator.index, given["shape"])
        except (TypeError, ValueError):
            raise refuse("shape", "two whole numbers") from None
        options["shape"] = blocks.check_shape((rows, cols), spelled("shape"))
    return options


def _allow(options: Mapping[str, Any], source: str, *allowed: str) -> None:
    for name in options:
        if name not in allowed:
            raise inapplicable(name, source)


def _without_options(matrix: Matrix, options: dict[str, Any], source: str) -> Matrix:
    """A source that takes no options. Asking for the names that it has anyway does no harm."""
    rows, cols = matrix.labels
    if options.get("labels") == "shared":
        named = bool(rows and cols and rows.arrow.equals(cols.arrow))
    else:
        named = bool(rows or cols)
    _allow(options, source, *["labels"] * named)
    return matrix


def _open_path(location: Location, options: dict[str, Any]) -> Matrix:
    if not location.is_file() and (manifest := read_manifest(location)):
        store = open_store(location, manifest)
        return _without_options(store, options, f"{location}, which is a gcepc store")
    found = detect(location)
    if found.kind == "text":
        return _open_text(TextFile(location), options)
    if found.kind.startswith("parquet"):
        from .formats.tables.parquet import ParquetTriplets

        triplets = ["format"] * (options.get("format") == "triplets")
        _allow(options, f"{location}, which is Parquet", *_TABLE_OPTIONS, *triplets)
        return ParquetTriplets(location, **options)
    matrix = open_arrays(found)
    return _without_options(matrix, options, f"{location} ({matrix.format})")


def _open_text(file: TextFile, options: dict[str, Any]) -> Matrix:
    banner = file.banner()
    if options.get("format", "mtx" if banner or file.named_mtx else "triplets") == "mtx":
        from .formats.tables.matrix_market import MatrixMarket

        matrix = MatrixMarket(file, options.get("decimal"))
        _allow(options, f"{file.location}, which is Matrix Market", "format", "decimal")
        return matrix
    if banner:
        raise file.error(
            banner[0],
            "this is a Matrix Market banner, and triplets would take the size line for an entry. "
            'Leave out format="triplets" (--format triplets).',
        )
    from .formats.tables.text_triplets import TextTriplets

    return TextTriplets(file, **options)
