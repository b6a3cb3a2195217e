"""Exact neighbours of dense vectors beside faiss and scikit-learn: 2 workers against 2 threads.

gcepc goes from a float32 .npy to a store. The peers have their vectors in memory, already at norm 1
for a cosine, and write nothing. It needs ../shared/data, and downloads one small model.

Workers import this file, so the peers are imported where they are used, and take no memory there.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import gcepc_dask as gcepc
from harness import cluster, folder, in_turns, named, print_table, timed, worker_peak, written
from real_data import sentence_vectors, token_table

Row = list[str]
CORPUS, TURNS = 50_000, 3
# A peer that takes longer is timed once.
_SHORT_SECONDS = 2


def saved(root: Path, name: str, vectors: np.ndarray) -> Path:
    np.save(path := root / f"{name}.npy", vectors)
    return path


def normalized(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def flat_index(vectors: np.ndarray, metric: str = "cosine") -> Any:
    import faiss

    faiss.omp_set_num_threads(2)
    index = (faiss.IndexFlatIP if metric == "cosine" else faiss.IndexFlatL2)(vectors.shape[1])
    index.add(normalized(vectors) if metric == "cosine" else vectors)
    return index


def race(job: str, root: Path, peer: Callable[[], np.ndarray], *paths: Path, **options: Any) -> Row:
    """`peer` gives the values that it finds, whose sum must be that of ours."""
    out = root / "c.zarr"
    run = functools.partial(written, out, gcepc.similar, *paths, diagonal=True, **options)
    ours, (theirs, found) = in_turns({job: run}, TURNS)[job], timed(peer)
    if theirs < _SHORT_SECONDS:
        theirs = in_turns({job: lambda: timed(peer)[0]}, TURNS)[job]
    total = gcepc.open_matrix(out).to_scipy().sum()
    np.testing.assert_allclose(total, found.sum(dtype=float), rtol=1e-3)
    return [job, f"{ours:.2f}", f"{theirs:.2f}", f"**{theirs / ours:.1f}×**"]


def nearest(index: Any, queries: np.ndarray) -> np.ndarray:
    import faiss

    values = index.search(queries, 10)[0]
    return values if index.metric_type == faiss.METRIC_INNER_PRODUCT else np.sqrt(abs(values))


def cosine(root: Path) -> Iterator[Row]:
    x = sentence_vectors()[:CORPUS]
    path, peer = saved(root, "x", x), functools.partial(nearest, flat_index(x), normalized(x))
    # The kernels are compiled here, since that would add to the workers' memory.
    gcepc.similar(x[:4000], tiles=(2, 2))
    with cluster(2) as client:
        peak, row = worker_peak(client, lambda: race("", root, peer, path))
    yield [f"cosine top 10 of 50,000 × 256, in workers of {peak / 1e6:.0f} MB", *row[1:]]


def euclidean(root: Path) -> Iterator[Row]:
    x = sentence_vectors()[:CORPUS]
    peer = functools.partial(nearest, flat_index(x, "euclidean"), x)
    with cluster(2):
        yield race("its Euclidean top 10", root, peer, saved(root, "x", x), metric="euclidean")


def threshold(root: Path) -> Iterator[Row]:
    x = sentence_vectors()[:CORPUS]
    path, search = saved(root, "x", x), functools.partial(flat_index(x).range_search, normalized(x))
    with cluster(2):
        yield race("its pairs with cosine ≥ 0.9", root, lambda: search(0.9)[1], path, threshold=0.9)


def _queries(root: Path, count: int, job: str) -> Row:
    x, asked = np.split(sentence_vectors()[: CORPUS + count], [CORPUS])
    peer = functools.partial(nearest, flat_index(x), normalized(asked))
    return race(job, root, peer, saved(root, "q", asked), saved(root, "x", x))


def queries(root: Path) -> Iterator[Row]:
    with cluster(2):
        yield _queries(root, 10_000, "10,000 queries against it")


def alone(root: Path) -> Iterator[Row]:
    yield _queries(root, 1000, "1,000 queries, with no cluster")


def tokens(root: Path) -> Iterator[Row]:
    x = token_table()
    path, peer = saved(root, "x", x), functools.partial(nearest, flat_index(x), normalized(x))
    with cluster(2):
        yield race("cosine top 10 of a token table, 30,522 × 384", root, peer, path)


def components(root: Path) -> Iterator[Row]:
    from sklearn.decomposition import PCA
    from sklearn.neighbors import NearestNeighbors

    x = PCA(50).fit_transform(sentence_vectors()[:100_000])
    peer = NearestNeighbors(n_neighbors=15, algorithm="brute").fit(x)
    job = "15 neighbours of 100,000 × 50 principal components, against scikit-learn"
    options = {"metric": "euclidean", "top_k": 15}
    with cluster(2):
        yield race(job, root, lambda: peer.kneighbors(x)[0], saved(root, "x", x), **options)


def large(root: Path) -> Iterator[Row]:
    """Each vector is a blend of two real ones. The peer is gcepc on 50,000, for as many pairs."""
    real, rng, copies = sentence_vectors(), np.random.default_rng(0), 80
    x, asked = real[:CORPUS], saved(root, "q", real[CORPUS : CORPUS + 10_000])
    blends = np.lib.format.open_memmap(root / "large.npy", "w+", "f4", (copies * CORPUS, 256))
    for part in np.split(blends, copies):
        part[:] = x + x[rng.permutation(CORPUS)]
    blends.flush()
    run = functools.partial(written, root / "c.zarr", gcepc.similar, asked)
    with cluster(2, "600MB") as client:
        small = in_turns({"small": functools.partial(run, saved(root, "x", x))}, TURNS)["small"]
        peak, seconds = worker_peak(client, lambda: run(root / "large.npy"))
    job = f"10,000 queries against 4 GB, in workers of {peak / 1e6:.0f} MB, against our own rate"
    yield [job, f"{seconds:.0f}", f"{copies * small:.0f}", f"{copies * small / seconds:.1f}×"]


CASES: dict[str, Callable[[Path], Iterator[Row]]] = {
    case.__name__: case
    for case in (cosine, euclidean, threshold, queries, alone, tokens, components, large)
}


def rows(chosen: list[str]) -> Iterator[Row]:
    for name in chosen:
        with folder() as root:
            yield from CASES[name](root)


if __name__ == "__main__":
    print_table(["job", "gcepc", "peer", "faster"], rows(named(CASES, __doc__)))
