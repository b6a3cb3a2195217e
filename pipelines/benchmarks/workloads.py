"""The matrices that the benchmarks multiply. Without a second one, the product is AᵀA."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

import gcepc_dask as gcepc
from harness import named, random_csr


def uniform(rows: int, cols: int, per_row: float) -> tuple[Any, Any]:
    return random_csr(rows, cols, per_row, 1), random_csr(rows, cols, per_row, 2)


def power_law(nodes: int = 200_000, edges: int = 1_200_000) -> tuple[Any, None]:
    """A Chung-Lu graph whose degrees have the exponent 2.7, with its nodes in random order."""
    rng = np.random.default_rng(3)
    weights = rng.permutation(np.arange(1.0, nodes + 1) ** -0.6)
    ends = rng.choice(nodes, (2, edges), p=weights / weights.sum()).astype(np.int32)
    return sp.csr_array((rng.random(edges), tuple(ends)), shape=(nodes, nodes)), None


def bipartite(users: int = 150_000, items: int = 60_000, edges: int = 1_500_000) -> Any:
    """The same kind of graph between two sides, with the exponent 2.5 on both."""
    rng = np.random.default_rng(4)
    weights = (rng.permutation(np.arange(1.0, side + 1) ** (-2 / 3)) for side in (users, items))
    ends = tuple(rng.choice(len(w), edges, p=w / w.sum()).astype(np.int32) for w in weights)
    return sp.csr_array((rng.random(edges), ends), shape=(users, items))


def dense(rows: int, cols: int, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).random((rows, cols))


WORKLOADS: dict[str, Callable[[], tuple[Any, Any]]] = {
    "tall": lambda: uniform(400_000, 2000, 40),
    "square": lambda: uniform(5040, 5040, 50.4),
    "hypersparse": lambda: uniform(10**6, 10**6, 5),
    "power-law": power_law,
    "sparse-dense": lambda: (random_csr(10**6, 10**4, 20, 1), dense(10**6, 64, 2)),
    "dense": lambda: (dense(8192, 4096, 1), dense(8192, 4096, 2)),
}


def chosen(description: str | None) -> list[str]:
    """Each workload is also there as a `matmul`, whose first operand is the transpose by rows."""
    return named([name + form for name in WORKLOADS for form in ("", "-matmul")], description)


def operands_of(name: str) -> tuple[Any, Any, bool]:
    """A, B or None, and whether the product is a `matmul`."""
    a, b = WORKLOADS[name.removesuffix("-matmul")]()
    if not name.endswith("-matmul"):
        return a, b, False
    return a.T.tocsr() if sp.issparse(a) else a.T.copy(), a if b is None else b, True


def stored(name: str, root: Path) -> tuple[list[gcepc.Matrix], bool]:
    *operands, matmul = operands_of(name)
    pairs = zip("ab", operands, strict=True)
    return [gcepc.convert(x, root / f"{n}.zarr") for n, x in pairs if x is not None], matmul
