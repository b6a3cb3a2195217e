"""The matrices and keys that a command names."""

from __future__ import annotations

import os
from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np

from gcepc_storage.errors import InapplicableError, InputError
from gcepc_storage.matrices.matrix import Matrix
from gcepc_storage.opening import open_matrix

from ..display.progress import busy
from .flags import READ_OPTIONS, name_or_position


def given(options: Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name, None)) is not None}


class _Opened(NamedTuple):
    matrix: Matrix
    reading: dict[str, Any]
    """The options that it took."""


def _open_all(options: Namespace, *paths: str | None) -> dict[str, _Opened]:
    """Each option for reading goes to the paths that take it, and one must."""
    reading, opened = given(options, *READ_OPTIONS), dict[str, _Opened]()
    untaken: dict[str, InapplicableError | None] = dict.fromkeys(reading)
    for path in dict.fromkeys(path for path in paths if path is not None):
        kept = dict(reading)
        while path not in opened:
            try:
                with busy("reading", options.progress):
                    matrix = open_matrix(path, storage_options=options.storage_options, **kept)
                opened[path] = _Opened(matrix, kept)
            except InapplicableError as error:
                del kept[error.option]
                if error.option in untaken:
                    untaken[error.option] = error
        untaken = {name: error for name, error in untaken.items() if name not in kept}
    for refusal in filter(None, untaken.values()):
        raise refusal
    return opened


def _prepared(options: Namespace, opened: dict[str, _Opened], *paths: str | None) -> list[Any]:
    """After --apply and --transpose."""
    matrices = {path: opened[path].matrix for path in paths if path is not None}
    for step in options.apply or ():
        matrices = {path: step(matrix) for path, matrix in matrices.items()}
    if getattr(options, "transpose", False):
        if getattr(options, "matmul", False):
            raise InputError(
                "--transpose makes crossprod give A @ B.T, so it cannot go with --matmul."
            )
        matrices = {path: matrix.T for path, matrix in matrices.items()}
    return [None if path is None else matrices[path] for path in paths]


def operands_of(options: Namespace, *paths: str | None) -> list[Matrix | None]:
    return _prepared(options, _open_all(options, *paths), *paths)


def inputs_of(options: Namespace) -> tuple[Matrix, Matrix | None, dict[str, Any]]:
    """A, B, and the arguments for --mask, --exclude and --within."""
    masks = given(options, "mask", "exclude")
    opened = _open_all(options, options.a, options.b, *masks.values())
    a, b = _prepared(options, opened, options.a, options.b)
    pairs: dict[str, Any] = {name: opened[path].matrix for name, path in masks.items()}
    if options.within:
        pairs["within"] = _within(options, opened)
    return a, b, pairs


def _within(options: Namespace, opened: dict[str, _Opened]) -> Any:
    if len(options.within) > 2:
        raise InputError("--within is given once, or twice: for the answer's rows and columns.")
    compares_rows = options.command == "similar" or getattr(options, "transpose", False)
    is_matmul = options.command == "matmul" or getattr(options, "matmul", False)
    axes = (0, 0) if compares_rows else (0, 1) if is_matmul else (1, 1)
    names = options.within[0], options.within[-1]
    sides = list(dict.fromkeys(zip(names, (options.a, options.b or options.a), axes, strict=True)))
    keys = [
        _keys_in_file(name)
        if os.path.isfile(name)
        else _keys_in_column(options, name, path, opened[path], axis)
        for name, path, axis in sides
    ]
    return keys[0] if len(keys) == 1 else tuple(keys)


def _keys_in_file(path: str) -> list[str | None]:
    """An empty line is a missing key."""
    import fsspec

    with fsspec.open(
        path, "rt", compression="infer", encoding="utf-8-sig", errors="replace"
    ) as file:
        return [line.strip() or None for line in file]


def _keys_in_column(options: Namespace, name: str, path: str, opened: _Opened, axis: int) -> Any:
    """For the rows of a table's matrix, or with `axis` 1 for its columns."""
    column = name_or_position(name)
    reading = opened.reading | {"storage_options": options.storage_options}
    try:
        if opened.matrix.format.endswith("triplets"):
            return _keys_of_triplets(path, column, opened.matrix, axis, reading)
        if axis == 1:
            raise InputError("The answer is of the table's columns, which have no keys in it.")
        reading["id"] = column
        return _keys_of(open_matrix(path, **reading).row_labels)
    except InputError as error:
        raise InputError(
            f"--within {name} is no file, and cannot be read as a column of {path}: {error}"
        ) from None


def _keys_of(names: Any) -> list[Any]:
    return [None if name == "" else name for name in names.tolist()]


def _keys_of_triplets(
    path: str, column: int | str, matrix: Matrix, axis: int, reading: dict[str, Any]
) -> list[Any]:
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
    return _keys_of(found)
