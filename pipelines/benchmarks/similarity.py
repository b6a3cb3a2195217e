"""Top-k and covariance beside the libraries that do those jobs: 2 workers against 2 threads.

gcepc goes from store to store on a warm cluster. The peers have their operands in memory, in the
layout that they like, and write nothing. It needs ../shared/data.
"""

from __future__ import annotations

import functools
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

import gcepc_dask as gcepc
from harness import (
    cluster,
    folder,
    in_turns,
    meanwhile,
    named,
    print_table,
    random_csr,
    send,
    timed,
    written,
)  # fmt: skip
from real_data import fund_names, github_edges, trigrams

Row = list[str]


def assert_same_values(ours: Any, theirs: Any, tolerance: float = 1e-9) -> None:
    """Row by row. Ties may go to other columns."""
    sums = [np.asarray(sp.csr_array(x).sum(axis=1)) for x in (ours, theirs)]
    np.testing.assert_allclose(*sums, atol=tolerance)


def row(job: str, ours: float, peer: str, theirs: float) -> Row:
    return [job, f"{ours:.2f}", peer, f"{theirs:.2f}", f"**{theirs / ours:.1f}×**"]


def names(root: Path) -> Iterator[Row]:
    import sp_matmul_rs
    import sparse_dot_topn

    x, out = trigrams(fund_names()), root / "c.zarr"
    stored, left, right = gcepc.convert(x, root / "x.zarr"), sp.csr_matrix(x), sp.csr_matrix(x.T)
    with cluster(2):
        for threshold in None, 0.8:
            options = {"top_k": 10, "threshold": threshold}

            def ours(options: dict[str, Any] = options) -> float:
                return written(out, gcepc.crossprod, stored.T, **options)

            ours()
            for peer in sp_matmul_rs, sparse_dot_topn:
                before = ours()
                began = time.perf_counter()
                found = peer.sp_matmul_topn(left, right, 10, threshold=threshold, n_threads=2)
                theirs = time.perf_counter() - began
                mine = (before + ours()) / 2
                assert_same_values(gcepc.open_matrix(out).to_scipy(), found)
                job = "fund names, top 10" + ", at least 0.8" * bool(threshold)
                yield row(job, mine, peer.__name__, theirs)


def graph(root: Path) -> Iterator[Row]:
    import similaripy

    edges, out = github_edges(), root / "c.zarr"
    stored, rows = gcepc.convert(edges, root / "a.zarr"), sp.csr_array(edges.T)

    def peer() -> Any:
        return similaripy.cosine(rows, k=10, verbose=False, num_threads=2, format_output="csr")

    with cluster(2):
        contenders = {
            "gcepc": lambda: written(out, gcepc.crossprod, stored, metric="cosine", top_k=10),
            "peer": lambda: timed(peer)[0],
        }
        seconds = in_turns(contenders, 5)
    # The peer works in single precision.
    assert_same_values(gcepc.open_matrix(out).to_scipy(), peer(), 1e-3)
    yield row("github_edges, cosine top 10", seconds["gcepc"], "similaripy", seconds["peer"])


def frozen(root: Path) -> Iterator[Row]:
    """Half a million names on workers of 600 MB, one of which stops half-way for good."""
    import sp_matmul_rs

    x = trigrams(fund_names(500_000))
    stored, out = gcepc.convert(x, root / "x.zarr"), root / "c.zarr"
    job = {"top_k": 10, "threshold": 0.8}
    with cluster(2, "600MB") as client:
        victim, tiles = min(client.run(os.getpid).values()), gcepc.plan(stored.T, **job).tiles[0]

        def half_way(stop: threading.Event) -> None:
            while not stop.wait(0.1):
                if (
                    sum(event["action"] == "decode" for _, event in client.get_events("gcepc"))
                    >= due
                ):
                    send(victim, signal.SIGSTOP)
                    return

        due = len(client.get_events("gcepc")) + tiles // 2
        with meanwhile(half_way, [victim]):
            seconds, product = timed(lambda: gcepc.crossprod(stored.T, out=out, **job))
    assert product.report.stragglers
    sample = np.random.default_rng(0).choice(x.shape[0], 2000, replace=False)
    operands = sp.csr_matrix(x[sample]), sp.csr_matrix(x.T)
    theirs, found = timed(lambda: sp_matmul_rs.sp_matmul_topn(*operands, 10, 0.8, n_threads=2))
    assert_same_values(product[sample], found)
    name = "500,000 names, top 10, at least 0.8, one worker frozen"
    yield row(name, seconds, "sp_matmul_rs, from 2,000 rows", theirs * x.shape[0] / len(sample))


def pca(root: Path) -> Iterator[Row]:
    """Both read the same compressed store on the same cluster, and find 50 components."""
    import anndata
    import scanpy

    counts = sp.csr_matrix(random_csr(300_000, 2000, 145, 0), dtype=np.float32)
    counts.data[:] = np.log1p(np.ceil(5 * counts.data))
    path = root / "cells.zarr"
    anndata.AnnData(counts).write_zarr(path)
    variances: dict[Any, np.ndarray] = {}

    def ours(eigh: Callable[[Any], Any]) -> None:
        covariance = gcepc.crossprod(path, metric="covariance").to_numpy()
        variances[eigh] = eigh(covariance)[0][::-1][:50]

    def theirs() -> None:
        import zarr

        stored = zarr.open_group(path, mode="r")["X"]
        cells = anndata.AnnData(anndata.experimental.read_elem_lazy(stored, (20_000, 2000)))
        scanpy.pp.pca(cells, n_comps=50, svd_solver="covariance_eigh")
        variances["scanpy"] = cells.uns["pca"]["variance"]

    solvers = {
        "NumPy's `eigh`": np.linalg.eigh,
        "SciPy's `eigh` for 50": functools.partial(scipy.linalg.eigh, subset_by_index=(1950, 1999)),
    }
    works = {name: functools.partial(ours, eigh) for name, eigh in solvers.items()}
    with cluster(2):
        contenders = {n: lambda w=w: timed(w)[0] for n, w in (works | {"scanpy": theirs}).items()}
        seconds = in_turns(contenders, 3)
    for name, eigh in solvers.items():
        np.testing.assert_allclose(variances[eigh], variances["scanpy"], rtol=1e-3)
        job = f"PCA of 300,000 × 2,000 at 7%, with {name}"
        yield row(job, seconds[name], "scanpy on Dask", seconds["scanpy"])


CASES: dict[str, Callable[[Path], Iterator[Row]]] = {
    case.__name__: case for case in (names, graph, frozen, pca)
}


def rows(chosen: list[str]) -> Iterator[Row]:
    for name in chosen:
        with folder() as root:
            yield from CASES[name](root)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_table(["job", "gcepc", "peer", "its time", "faster"], rows(named(CASES, __doc__)))
