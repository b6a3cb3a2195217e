"""The matrices and keys that a command names."""

from __future__ import annotations

import os
from argparse import Namespace
from typing import Any, NamedTuple

from gcepc_storage.errors import InapplicableError, InputError
from gcepc_storage.matrices.matrix import Matrix
from gcepc_storage.opening import open_matrix

from ..display.progress import busy
from .flags import READ_OPTIONS
from .keys import keys_in_column, keys_in_file, spelled_alike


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
    pairs: dict[str, Any] = {name: opened[path].matrix for name, path in masks.items()}
    if options.within:
        pairs["within"] = _within(options, opened)
    a, b = _prepared(options, opened, options.a, options.b)
    return a, b, pairs


def _within(options: Namespace, opened: dict[str, _Opened]) -> Any:
    """The keys. A matrix in `opened` that holds them as numbers is replaced by one without them."""
    if len(options.within) > 2:
        raise InputError("--within is given once, or twice: for the answer's rows and columns.")
    compares_rows = options.command == "similar" or getattr(options, "transpose", False)
    is_matmul = options.command == "matmul" or getattr(options, "matmul", False)
    axes = (0, 0) if compares_rows else (0, 1) if is_matmul else (1, 1)
    names = options.within[0], options.within[-1]
    sides = list(dict.fromkeys(zip(names, (options.a, options.b or options.a), axes, strict=True)))
    keys = []
    for name, path, axis in sides:
        if os.path.isfile(name):
            keys.append(keys_in_file(name))
        else:
            reading = opened[path].reading | {"storage_options": options.storage_options}
            found, matrix = keys_in_column(name, path, opened[path].matrix, reading, axis)
            opened[path] = opened[path]._replace(matrix=matrix)
            keys.append(found)
    return keys[0] if len(keys) == 1 else spelled_alike(*keys)
