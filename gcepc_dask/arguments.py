"""Checking the arguments of the public functions, before any work is done."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from distributed import Client

from gcepc_storage.errors import InputError, InputTypeError
from gcepc_storage.matrix import Matrix
from gcepc_storage.opening import open_matrix

from . import settings
from .coding.scheme import Scheme, whole_number
from .planning.workload import Demands
from .runtime.job import Factors
from .runtime.local import existing_client
from .runtime.session import Placement


def demands_of(
    scheme: Scheme | None,
    stragglers: int | None,
    rtol: float | None,
    share_workers: bool,
    tiles: tuple[int, int] | None = None,
) -> Demands:
    if not isinstance(scheme, Scheme | None):
        raise InputTypeError(f"scheme must be a gcepc.Scheme, not {type(scheme).__name__}.")
    stragglers = stragglers if scheme else settings.get("stragglers", stragglers)
    if stragglers is not None:
        stragglers = whole_number("stragglers", stragglers, 0)
    if tiles is not None:
        if not isinstance(tiles, tuple | list) or len(tiles) != 2:
            raise InputError(f"tiles must be two numbers, down and across, not {tiles!r}.")
        tiles = whole_number("tiles", tiles[0], 1), whole_number("tiles", tiles[1], 1)
    demands = Demands(scheme, stragglers, settings.fraction("rtol", rtol), tiles, share_workers)
    demands.check()
    return demands


def placement_of(client: Client | None, workers: int | None, memory: int | str | None) -> Placement:
    if workers is None:
        return Placement(existing_client(client), None, settings.memory(memory))
    if client is not None:
        raise InputError("workers sizes a cluster of our own, so it cannot go with client.")
    return Placement(None, whole_number("workers", workers, 1), settings.memory(memory))


def factors_of(a: Any, b: Any, matmul: bool, storage_options: Mapping[str, Any] | None) -> Factors:
    left = open_matrix(a, storage_options=storage_options)
    if b is None and matmul:
        raise InputError("matmul needs two operands. For a.T @ a, use crossprod(a).")
    paths = all(isinstance(x, str | os.PathLike) for x in (a, b))
    same = b is None or b is a or (paths and os.fspath(a) == os.fspath(b))
    right = left if same else open_matrix(b, storage_options=storage_options)
    factors = Factors(left, right, flip=matmul and not left.vector)
    inner = left.shape[1 if factors.flip else 0]
    if inner != right.shape[0]:
        other, call = ("crossprod", "a.T @ b") if matmul else ("matmul", "a @ b")
        fits = left.shape[0 if factors.flip else 1] == right.shape[0]
        raise InputError(
            f"a is {_size(left)} and b is {_size(right)}, but {'a @ b' if matmul else 'a.T @ b'} "
            f"needs as many {'columns' if factors.flip else 'rows'} in a as rows in b. "
            + (f"For {call}, use {other}." if fits else "Check the operands and their order.")
        )
    return factors


def _size(matrix: Matrix) -> str:
    rows, cols = matrix.shape
    return f"a vector of {rows:,}" if matrix.vector else f"{rows:,} × {cols:,}"
