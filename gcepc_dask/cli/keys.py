"""The keys for --within: from a file of their own, or from a column of the operand's table."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from gcepc_storage.errors import InputError
from gcepc_storage.matrices.matrix import Matrix
from gcepc_storage.opening import open_matrix

from .flags import name_or_position


def spelled_alike(*sides: list[Any]) -> tuple[Any, ...]:
    """Each file has a type and a spelling of its own, so keys are compared as labels are."""
    import pyarrow as pa

    from gcepc_storage.matrices.spelling import TEXT, comparable

    texts = (pa.array(["" if key is None else str(key) for key in side], TEXT) for side in sides)
    return tuple(_keys_of(side) for side in comparable(*texts))


def keys_in_file(path: str) -> list[str | None]:
    """An empty line is a missing key."""
    import fsspec

    with fsspec.open(
        path, "rt", compression="infer", encoding="utf-8-sig", errors="replace"
    ) as file:
        return [line.strip() or None for line in file]


def keys_in_column(
    name: str, path: str, matrix: Matrix, reading: dict[str, Any], axis: int
) -> tuple[list[Any], Matrix]:
    """Those of a table's rows, or with `axis` 1 its columns; and its matrix without them."""
    column, reading = name_or_position(name), dict(reading)
    try:
        if matrix.format.endswith("triplets"):
            return _keys_of_triplets(path, column, matrix, axis, reading)
        if axis == 1:
            raise InputError("The answer is of the table's columns, which have no keys in it.")
        reading["id"] = column
        by_key = open_matrix(path, **reading)
        return _keys_of(by_key.row_labels), _without_key(matrix, by_key, column)
    except InputError as error:
        raise InputError(
            f"--within {name} is no file, and cannot be read as a column of {path}: {error}"
        ) from None


def _without_key(matrix: Matrix, by_key: Matrix, column: int | str) -> Matrix:
    """`by_key` is the same dense table, with the key as the names of its rows."""
    own, others, details = matrix.column_labels, by_key.column_labels, matrix.details()
    if own is not None and others is not None:
        is_kept = np.isin(own.astype(str), others.astype(str))
    elif "delimiter" in details and not matrix.sparse:
        places = (at for at in itertools.count() if at != details.get("id"))
        listed = details.get("columns") or itertools.islice(places, matrix.shape[1])
        is_kept = np.array([at != column for at in listed])
    else:
        return matrix
    kept: Matrix = matrix if is_kept.all() else matrix.select(columns=is_kept)
    return kept


def _keys_of(names: Any) -> list[Any]:
    return [None if name == "" else name for name in names.tolist()]


def _keys_of_triplets(
    path: str, column: int | str, matrix: Matrix, axis: int, reading: dict[str, Any]
) -> tuple[list[Any], Matrix]:
    details, own = matrix.details(), matrix.labels[axis]
    index = details["columns"][("row", "column")[axis]]
    plain = {x: reading[x] for x in reading.keys() - {"shape", "index_base", "symmetric"}}
    plain.update(columns=[index, column], labels=True)
    listed = open_matrix(path, **plain)
    marks, (lines, keys) = listed.to_scipy(), listed.labels
    assert lines and keys
    if (several := np.diff(marks.indptr) > 1).any():
        raise InputError(f"{lines.arrow[int(np.argmax(several))].as_py()!r} has several keys.")
    if own:
        places = own.positions(lines.arrow.cast("string").to_pylist(), "line")
    else:
        places = lines.to_numpy().astype(np.int64) - details["index_base"]
    found = np.full(matrix.shape[axis], None)
    found[places] = keys.to_numpy()[marks.indices]
    row, col, value = details["columns"].values()
    if value == listed.details()["columns"]["column"]:
        pattern: dict[str, Any] = reading | {"columns": [row, col]}
        matrix = open_matrix(path, **pattern)
    return _keys_of(found), matrix
