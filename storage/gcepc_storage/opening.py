"""From whatever a user passes to a `Matrix`. A reader is imported only for its own format."""

from __future__ import annotations

import operator
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .errors import InputError
from .formats import catalog
from .formats.arrays.readers import object_options, open_object
from .formats.detect import detect
from .formats.given_names import renamed
from .formats.tables.options import inapplicable, spelled
from .matrices.labels import same_names
from .matrices.matrix import Matrix
from .memory import blocks
from .messages import brief
from .places.location import Location
from .store.manifest import open_store, read_manifest
from .transforms.concat import concat
from .views.view import View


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
    symmetric: bool = False,
    vectors: int | str | None = None,
    text: int | str | None = None,
    ngrams: int | None = None,
    id: int | str | None = None,
    row_labels: Any = None,
    column_labels: Any = None,
) -> Matrix:
    """Open a matrix without loading it.

    Pass the result as an operand to read a file with these options. Text and triplets are read
    through once, to find their shape and dtype; of other files only the header is read. An option
    that does not apply to the source is refused.

    Parameters
    ----------
    source : path, URL or object
        A gcepc store; Matrix Market; AnnData in Zarr or HDF5, with an optional inner path such
        as ``data.h5ad/layers/counts``; a 10x folder or .h5; a Zarr array or HDF5 dataset; .npy; a
        sparse .npz; loom; triplets, a dense table or vectors, in text or Parquet; GCT, word
        vectors, svmlight, an adjacency list, docword, FPS or fvecs. Or an object: a SciPy, NumPy,
        ``sparse``, Zarr, h5py or Dask array; AnnData, in memory, backed or a view; a pandas or Dask
        frame or series; or a list of vectors. A folder or a list of .npy or Parquet shards gives
        their rows, one below the other. A `Matrix` is returned as it is.
    format : str, optional
        How to read text or Parquet that its suffix, header and types do not settle: "dense",
        "triplets", "mtx", "svmlight", "adjacency", "docword", "fps" or "fvecs".
    storage_options : dict, optional
        For fsspec, if `source` is a URL.
    columns : sequence of int or str, optional
        Triplets: the columns of the row index, the column index and the value, by name or by
        position from 0. With two, every value is 1. By default they are told from the header,
        or taken in order if there are no more than three. With ``format="dense"``: the columns
        that make the matrix.
    index_base : {0, 1}, optional
        Triplets without labels, and svmlight: the index of the first row and column. For
        triplets, default 0.
    shape : (int, int), optional
        Likewise. By default, the smallest shape that holds the entries.
    header : bool, optional
        Text: whether a line of names is at the top. By default, if a line without numbers is.
    delimiter : str, optional
        Text: the mark between fields, where " " is any run of spaces and tabs.
        By default, whichever of ``; , | ::``, tab and space fits the first lines.
    decimal : {".", ","}, optional
        Text: the decimal mark. Needed only where it might be a thousands separator.
    labels : bool or "shared"
        Triplets: whether the indices are names, which may be any text or integers of any size.
        Each side gets its distinct names in sorted order, and "shared" gives both sides one
        list, for a graph. A table with an index column of text is read so unasked.
    symmetric : bool
        An edge or adjacency list: a square matrix with each edge both ways. One that is listed
        both ways counts once; if its two weights differ, the larger does, with a warning.
    vectors : str or int, optional
        Parquet or a frame: the column whose lists are the rows. By default, the only such column.
    text : str or int, optional
        A table: the column whose n-grams are counted.
    ngrams : int, optional
        Read texts, from the column `text` or else one a line, as the counts of their character
        n-grams of this length, like scikit-learn's ``analyzer="char"``: in lower case, with a run
        of blanks as one. Each text is a row, named by `id` or else by itself. The n-grams name the
        columns, and two such matrices meet by them, so they need no shared vocabulary.
    id : str or int, optional
        A dense table, vectors or texts: the column that names the rows. By default, the one
        column of text.
    row_labels, column_labels : sequence or path, optional
        Names in place of any that the source has: a sequence, or a file with a name a line.

    Returns
    -------
    Matrix

    Raises
    ------
    GcepcError
        If the source is missing, damaged or ambiguous, or an option does not apply to it.

    Examples
    --------
    >>> names = gcepc.open_matrix(["Acme", "ACME Inc"], ngrams=3)
    >>> names.shape, int(names["ACME Inc", "acm"])
    ((2, 6), 1)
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
        symmetric=symmetric,
        vectors=vectors,
        text=text,
        ngrams=ngrams,
        id=id,
    )
    if isinstance(source, str | os.PathLike):
        matrix = _open_path(Location(source, storage_options), options)
    elif _is_list_of_paths(source) and (ngrams is None or text is not None):
        # With `ngrams` alone, the strings are the texts themselves.
        matrix = _open_shards([Location(path, storage_options) for path in source], options)
    else:
        matrix = _open_object(source, options)
    if row_labels is None and column_labels is None:
        return matrix
    return renamed(matrix, (row_labels, column_labels), storage_options)


def _checked(**given: Any) -> dict[str, Any]:
    """The options that were given, as plain Python values."""
    options = {name: value for name, value in given.items() if value is not None}

    def refuse(name: str, rule: str) -> InputError:
        return InputError(f"{spelled(name)} must be {rule}, not {brief(given[name])}.")

    choices = {
        "format": catalog.NAMES,
        "index_base": (0, 1),
        "header": (True, False),
        "decimal": (".", ","),
        "labels": (False, True, "shared"),
        "symmetric": (False, True),
    }
    for name, allowed in choices.items():
        if name in options:
            if np.ndim(options[name]) or options[name] not in allowed:
                raise refuse(name, " or ".join(map(repr, allowed)))
            options[name] = allowed[allowed.index(options[name])]
    for name in "labels", "symmetric":
        if options.get(name) is False:
            del options[name]
    for name in options.keys() & {"vectors", "text", "id"}:
        if not isinstance(options[name], str):
            if not _is_whole(options[name]):
                raise refuse(name, "the name of a column, or its position from 0")
            options[name] = int(options[name])
    if "ngrams" in options:
        if not (_is_whole(options["ngrams"]) and options["ngrams"] > 0):
            raise refuse("ngrams", "a number of characters, such as 3")
        options["ngrams"] = int(options["ngrams"])
    elif "text" in options:
        raise InputError(f"{spelled('text')} needs {spelled('ngrams')}, such as ngrams=3.")
    if "delimiter" in options:
        mark = options["delimiter"] = "\t" if given["delimiter"] == r"\t" else given["delimiter"]
        if not (isinstance(mark, str) and re.fullmatch(r"[\t ]|[!$&'()*,/:;<=>?@\\^_`|~]+", mark)):
            raise refuse("delimiter", "punctuation that is in no number, a tab or a space")
    if "columns" in options:
        try:
            found = [c if isinstance(c, str) else operator.index(c) for c in given["columns"]]
        except TypeError:
            found = []
        if isinstance(given["columns"], str | bytes | set | Mapping):
            found = []
        if options.get("format") == "dense" or "id" in options:
            if not found:
                raise refuse("columns", "a list of names or positions")
        elif len(found) not in (2, 3):
            raise refuse("columns", "two or three names or positions: row, column and value")
        options["columns"] = found
    if "shape" in options:
        try:
            rows, cols = map(operator.index, given["shape"])
        except (TypeError, ValueError):
            raise refuse("shape", "two whole numbers") from None
        options["shape"] = blocks.check_shape((rows, cols), spelled("shape"))
    return options


def _is_whole(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def _allow(options: Mapping[str, Any], source: str, *allowed: str) -> None:
    for name in options:
        if name not in allowed:
            raise inapplicable(name, source)


def _without_options(matrix: Matrix, options: dict[str, Any], source: str) -> Matrix:
    """Refuse those that its reader has not taken. Asking for names that it has does no harm."""
    rows, cols = matrix.labels
    if options.get("labels") == "shared":
        named = bool(rows and cols and same_names(rows, cols))
    else:
        named = bool(rows or cols)
    _allow(options, source, *["labels"] * named)
    return matrix


def _is_list_of_paths(source: Any) -> bool:
    items = source if isinstance(source, list | tuple) else ()
    return bool(items) and all(isinstance(item, str | os.PathLike) for item in items)


def _open_shards(locations: list[Location], options: dict[str, Any]) -> Matrix:
    shards = []
    for location in locations:
        shards.append(_open_path(location, dict(options)))
        if shards[-1].format.endswith(("triplets", "adjacency list")):
            raise InputError(
                f"{location} lists entries by their indices, so its rows may go on in the next "
                "file. If the files are parts of one Parquet table, name their folder. To put one "
                "below the other, use gcepc.concat."
            )
    return concat(shards)


def _as_given(matrix: Matrix) -> Matrix:
    """What a format keeps by columns is opened as a transpose, which its user need not know."""
    layer: Matrix | None = matrix if matrix.is_transposed else None
    while layer is not None:
        layer.is_transposed = not layer.is_transposed
        layer = layer.base if isinstance(layer, View) else None
    return matrix


def _open_object(source: Any, options: dict[str, Any]) -> Matrix:
    taken = {name: options.pop(name) for name in object_options(source) if name in options}
    matrix = open_object(source, **taken)
    if not (isinstance(source, Matrix) or hasattr(source, "__gcepc_matrix__")):
        matrix = _as_given(matrix)
    kind = "a matrix that is already open" if matrix is source else f"a {matrix.format}"
    return _without_options(matrix, options, kind)


def _open_path(location: Location, options: dict[str, Any]) -> Matrix:
    if not location.is_file() and (manifest := read_manifest(location)):
        store = open_store(location, manifest)
        return _without_options(store, options, f"{location}, which is a gcepc store")
    found = detect(location)
    format = found.format(options)
    title = f"{location}, which is {format.title}"
    if options.pop("format", format.name) != format.name:
        raise inapplicable("format", title)
    # Opening may take a pass, so what is sure to be refused is refused first.
    _allow(options, title, "labels", *format.options)
    taken = {name: options.pop(name) for name in format.options if name in options}
    return _without_options(_as_given(format.open(found.probe, taken)), options, title)
