"""Masks, groups and shrinking beside the libraries that do those jobs: 2 workers against 2 threads.

gcepc goes from store to store on a warm cluster. The peers have their operands in memory, and
write nothing. It needs ../shared/data.
"""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

import gcepc_dask as gcepc
from harness import cluster, folder, in_turns, named, print_table, random_csr, timed, written
from real_data import fund_names, github_edges, trigrams

TURNS = 3
Row = list[str]


def compared(job: str, ours: Callable[[], float], peer: str, theirs: Callable[[], float]) -> Row:
    mine, other = in_turns({"gcepc": ours, peer: theirs}, TURNS).values()
    return [job, f"{mine:.2f}", peer, f"{other:.2f}", f"**{other / mine:.1f}×**"]


def seconds_of(work: Callable[..., Any], *arguments: Any, **options: Any) -> Callable[[], float]:
    return lambda: timed(lambda: work(*arguments, **options))[0]


def triangles(root: Path) -> Iterator[Row]:
    import graphblas

    edges, out = sp.csr_array(github_edges() + github_edges().T), root / "c.zarr"
    stored, graph = gcepc.convert(edges, root / "a.zarr"), graphblas.io.from_scipy_sparse(edges)

    def peer() -> Any:
        return graph.mxm(graph.T, graphblas.semiring.plus_pair).new(mask=graph.S)

    ours = functools.partial(written, out, gcepc.matmul, stored, stored, mask=stored)
    yield compared("triangles of github_edges", ours, "GraphBLAS", seconds_of(peer))
    assert gcepc.open_matrix(out).sum() == peer().reduce_scalar().new().value


def cosines(root: Path) -> Iterator[Row]:
    import similaripy

    edges, out = github_edges(), root / "c.zarr"
    stored, rows = gcepc.convert(edges, root / "a.zarr"), sp.csr_array(edges.T)
    peer = functools.partial(similaripy.cosine, rows, verbose=False, num_threads=2)
    for k, shrink in (10, 0), (100, 0), (10, 10), (100, 10):
        job = {"metric": "cosine", "top_k": k, "shrink": shrink}
        ours = functools.partial(written, out, gcepc.crossprod, stored, **job)
        theirs = seconds_of(peer, k=k, shrink=shrink, format_output="csr")
        yield compared(f"its cosine top {k}, shrink {shrink}", ours, "similaripy", theirs)
        # The peer works in single precision, and ties may go to other columns.
        sums = np.ravel(peer(k=k, shrink=shrink, format_output="csr").sum(axis=1))
        np.testing.assert_allclose(gcepc.open_matrix(out).sum(1), sums, atol=1e-3)


def recommendations(root: Path) -> Iterator[Row]:
    from implicit.nearest_neighbours import BM25Recommender

    ratings = sp.csr_matrix(github_edges() + github_edges().T)
    stored, out = gcepc.convert(ratings, root / "a.zarr"), root / "c.zarr"

    def recommend(out: Path) -> None:
        items = stored.T.bm25()
        alike = gcepc.matmul(items, items.T, top_k=100)
        gcepc.matmul(stored, alike, exclude=stored, top_k=20, out=out)

    def peer() -> None:
        model = BM25Recommender(K=100, K1=1.2, B=0.75, num_threads=2)
        with warnings.catch_warnings(action="ignore"):  # Of its own conversion to CSR.
            model.fit(ratings, show_progress=False)
        model.recommend(np.arange(ratings.shape[0]), ratings, N=20)

    ours = functools.partial(written, out, recommend)
    yield compared("BM25, top 100, then 20 unseen items", ours, "implicit", seconds_of(peer))
    found = gcepc.open_matrix(out).to_scipy()
    assert found.nnz > 19 * ratings.shape[0] and not found.multiply(ratings).nnz


def names(root: Path) -> Iterator[Row]:
    stored, out = gcepc.convert(trigrams(fund_names()), root / "a.zarr"), root / "c.zarr"
    keys = np.random.default_rng(0).integers(100, size=stored.shape[0])
    every = functools.partial(written, root / "all.zarr", gcepc.similar, stored, threshold=0.8)
    ours = functools.partial(written, out, gcepc.similar, stored, threshold=0.8, within=keys)
    yield compared("fund names at 0.8, within 100 keys", ours, "without `within`", every)
    rows, cols = gcepc.open_matrix(root / "all.zarr").to_scipy().nonzero()
    assert gcepc.open_matrix(out).nnz == np.count_nonzero(keys[rows] == keys[cols])


def growth(root: Path) -> Iterator[Row]:
    """The peer is the same job on 4 times the vectors, so a low ratio is good."""

    def sparse_columns(count: int) -> sp.csr_array:
        return sp.csr_array(random_csr(count, 20_000, 20, 1).T)

    def sets(count: int) -> sp.csr_array:
        return sp.vstack([random_csr(count, 5 * count, 5, 1).T, np.ones((1, count))], "csr")

    cases: dict[str, tuple[Any, dict[str, Any]]] = {
        "correlations of at least 0.5": (
            sparse_columns,
            {"metric": "correlation", "threshold": 0.5},
        ),
        "Jaccard top 10, one feature in all": (sets, {"metric": "jaccard", "top_k": 10}),
    }
    for number, (name, (make, job)) in enumerate(cases.items()):
        stores = (gcepc.convert(make(n), root / f"{number}-{n}.zarr") for n in (20_000, 80_000))
        small, large = (
            functools.partial(written, root / "c.zarr", gcepc.crossprod, x, **job) for x in stores
        )
        yield compared(f"{name}, 20,000 vectors", small, "80,000 vectors", large)


CASES = {case.__name__: case for case in (triangles, cosines, recommendations, names, growth)}


def rows(chosen: list[str]) -> Iterator[Row]:
    with cluster(2):
        for name in chosen:
            with folder() as root:
                yield from CASES[name](root)


if __name__ == "__main__":
    print_table(["job", "gcepc, s", "peer", "peer, s", "ratio"], rows(named(CASES, __doc__)))
