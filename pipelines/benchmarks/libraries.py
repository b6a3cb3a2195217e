"""gcepc beside the in-memory libraries, all on 2 cores. It needs ../shared/data.

gcepc goes from store to store on a warm cluster of 2 workers, unless a row says otherwise. The
libraries have their operands in memory, in their own form, and write nothing.
"""

from __future__ import annotations

import functools
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import gcepc_dask as gcepc
from harness import cluster, folder, in_turns, named, peak, print_table, reset_peak, timed, written
from real_data import github_edges
from workloads import WORKLOADS, bipartite, dense

TURNS = 3
Row = list[str]

# The wheel puts MKL where the loader does not look.
for library in Path(sys.prefix, "lib").glob("libmkl_rt.so*"):
    os.environ.setdefault("MKL_RT", str(library))

# Each gives the left and the right operand of a plain product.
SPARSE: dict[str, Callable[[], tuple[Any, Any]]] = {
    "github_edges, AᵀA": lambda: ((a := github_edges()).T, a),
    "github_edges, A·Aᵀ": lambda: (a := github_edges(), a.T),
    "github_edges, A·A": lambda: (a := github_edges(), a),
    "bipartite, AᵀA": lambda: ((a := bipartite()).T, a),
    "tall, AᵀB": lambda: ((pair := WORKLOADS["tall"]())[0].T, pair[1]),
    "hypersparse, AᵀB": lambda: ((pair := WORKLOADS["hypersparse"]())[0].T, pair[1]),
}


def stored_pair(root: Path, left: Any, right: Any) -> list[Any]:
    """Each is stored by rows as it was made, and transposed as a view."""
    stores: dict[int, Any] = {}
    for x in left, right:
        made = x.T if x.format == "csc" else x
        if (key := made.data.ctypes.data) not in stores:
            stores[key] = gcepc.convert(made, root / f"{len(stores)}.zarr")
    found = [stores[x.data.ctypes.data] for x in (left, right)]
    return [s.T if x.format == "csc" else s for s, x in zip(found, (left, right), strict=True)]


def sparse(root: Path) -> Iterator[Row]:
    import graphblas
    from sparse_dot_mkl import dot_product_mkl

    def compare(name: str, out: Path) -> Row:
        left, right = SPARSE[name]()
        operands, rows = stored_pair(out.parent, left, right), (left.tocsr(), right.tocsr())
        theirs = [graphblas.io.from_scipy_sparse(x) for x in rows]
        contenders = {
            "gcepc": lambda: written(out, gcepc.matmul, *operands),
            "MKL": lambda: timed(lambda: dot_product_mkl(*rows))[0],
            "GraphBLAS": lambda: timed(lambda: theirs[0].mxm(theirs[1]).new())[0],
        }
        ours, *others = in_turns(contenders, TURNS).values()
        x = np.random.default_rng(0).random(right.shape[1])
        np.testing.assert_allclose(gcepc.open_matrix(out).to_scipy() @ x, left @ (right @ x))
        times = f"MKL {others[0]:.2f}, GraphBLAS {others[1]:.2f}"
        return [name, f"{ours:.2f}", times, f"**{min(others) / ours:.2f}×**"]

    for number, name in enumerate(SPARSE):
        yield compare(name, root / str(number) / "c.zarr")


def beside(name: str, ours: Callable[[], float], peer: str, theirs: Callable[[], Any]) -> Row:
    mine, other = in_turns({"gcepc": ours, peer: lambda: timed(theirs)[0]}, TURNS).values()
    return [name, f"{mine:.2f}", f"{peer} {other:.2f}", f"**{other / mine:.2f}×**"]


def memory(root: Path) -> Iterator[Row]:
    a = github_edges()

    def ours() -> Any:
        return gcepc.crossprod(a).to_scipy()

    def theirs() -> Any:
        product = a.T.tocsr() @ a
        product.sort_indices()
        return product

    assert np.array_equal(ours().indices, theirs().indices)
    name = "github_edges, AᵀA from memory to a sorted SciPy array"
    yield beside(name, lambda: timed(ours)[0], "SciPy", theirs)


def gram(root: Path) -> Iterator[Row]:
    out = root / "c.zarr"
    for dtype, rtol in ("float64", 1e-10), ("float32", 1e-3):
        a = dense(8192, 4096, 1).astype(dtype)
        stored = gcepc.convert(a, root / f"{dtype}.zarr")
        ours = functools.partial(written, out, gcepc.crossprod, stored, rtol=rtol)
        yield beside(f"dense AᵀA, {dtype}", ours, "NumPy", functools.partial(np.matmul, a.T, a))
        np.testing.assert_allclose(gcepc.open_matrix(out)[5], a[:, 5] @ a, rtol=rtol)


def rows(root: Path) -> Iterator[Row]:
    """The worst five rows of a symmetric product of 2 GB, beside loading all of it."""
    edges = github_edges()
    for name, a in ("sparse", edges + edges.T), ("dense", dense(64, 16_000, 0)):
        product = gcepc.crossprod(a, out=root / f"{name}.zarr")
        chosen = np.linspace(product.shape[0] // 2, product.shape[0] - 1, 5).astype(int)
        reset_peak()
        before, found = peak(), product[chosen]
        extra = (peak() - before) / 1e6
        assert abs(found - a[:, chosen].T @ a).max() < 1e-9
        load = product.to_scipy if name == "sparse" else product.to_numpy
        five = functools.partial(product.__getitem__, chosen)
        title = f"five rows of a {name} product, in {extra:.0f} MB"
        yield beside(title, lambda five=five: timed(five)[0], "loading it", load)


CASES = {case.__name__: case for case in (sparse, memory, gram, rows)}

if __name__ == "__main__":
    chosen = named(CASES, __doc__)
    with cluster(2), folder() as root:
        found = (row for name in chosen for row in CASES[name](root))
        print_table(["job", "gcepc", "peers", "over the fastest"], found)
