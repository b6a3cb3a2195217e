"""`svd` and `pca` against SciPy's `svds` and scanpy, with frozen workers, and out of core."""

from __future__ import annotations

import contextlib
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, svds

import gcepc_dask as gcepc
import harness
import real_data

RANK, CELLS, GENES, TURNS = 50, 100_000, 15_000, 3
HEADER = "job", "peer", "peer's time", "ours", "speed-up", "passes: peer's, ours", "difference"


def counts(cells: int = CELLS, seed: int = 0) -> sp.csr_array:
    """Like single cells' counts: 30 kinds, genes of very unequal use, and unequal depths."""
    rng = np.random.default_rng(0)
    common = rng.lognormal(0, 1.6, GENES)
    kinds = common * np.exp(rng.normal(0, 1, (30, GENES)) * (rng.random((30, GENES)) < 0.2))
    rng, parts = np.random.default_rng([1, seed]), []
    for kind, size in zip(kinds, rng.multinomial(cells, rng.dirichlet([3] * 30)), strict=True):
        # So many reads give a cell 600 genes on average.
        depths = rng.lognormal(np.log(690), 0.4, size).astype(np.int32)
        pool = np.repeat(
            np.arange(GENES, dtype=np.int32), rng.multinomial(2**20, kind / kind.sum())
        )
        reads = pool[rng.integers(len(pool), size=depths.sum())]
        offsets = np.r_[0, np.cumsum(depths)].astype(np.int32)
        parts.append(sp.csr_array((np.ones(len(reads), "f4"), reads, offsets), (size, GENES)))
        parts[-1].sum_duplicates()
    return sp.vstack(parts, "csr")[rng.permutation(cells)]


def by_svds(a: sp.csr_array) -> tuple[float, np.ndarray, int]:
    """The seconds, the values, and the passes, of which a product with a and with aᵀ is one."""
    products, turned = [], a.T

    def times(x: np.ndarray) -> np.ndarray:
        products.append(1)
        return a @ x

    operator = LinearOperator(a.shape, times, turned.dot, times, a.dtype, turned.dot)
    seconds, (_, values, _) = harness.timed(lambda: svds(operator, RANK, rng=0))
    return seconds, np.sort(values)[::-1], len(products)


def against_svds(name: str, a: sp.csr_array, memory: str) -> list[Any]:
    with harness.folder() as folder, harness.cluster(2, memory) as client:
        stored = gcepc.convert(a, folder / "a.zarr")
        gcepc.svd(gcepc.convert(a[:3000], folder / "warm.zarr"), 20, scheme=gcepc.Scheme(groups=2))
        a, ours, theirs = a.astype(np.float64), [], []
        for _ in range(TURNS):
            seconds, values, passes = by_svds(a)
            theirs.append(seconds)
            peak, (seconds, found) = harness.worker_peak(
                client, lambda: harness.timed(lambda: gcepc.svd(stored, RANK))
            )
            ours.append(seconds)
    name = f"{name}, {a.nnz:,} entries; workers' peak {peak / 1e6:.0f} MB"
    error = abs(found.singular_values / values - 1).max()
    return row(name, "svds", np.median(theirs), np.median(ours), f"{passes}, {found.passes}", error)


def row(name: str, peer: str, theirs: Any, ours: Any, passes: str, error: float) -> list[Any]:
    times = f"{theirs:.2f} s", f"{ours:.2f} s", f"{theirs / ours:.2f}×"
    return [name, peer, *times, passes, f"{error:.0e}"]


def by_scanpy(paths: list[Path]) -> np.ndarray:
    import anndata
    import scanpy as sc

    cells = anndata.concat([anndata.read_h5ad(path) for path in paths])
    sc.pp.filter_cells(cells, min_genes=200)
    sc.pp.normalize_total(cells, target_sum=1e4)
    sc.pp.log1p(cells)
    variances = sc.pp._utils._get_mean_var(cells.X)[1]
    cells = cells[:, np.argsort(variances)[-2000:]].copy()
    sc.pp.scale(cells)
    sc.pp.pca(cells, RANK)
    return cells.uns["pca"]["variance"]


def by_gcepc(paths: list[Path]) -> gcepc.Decomposition:
    x = gcepc.concat(paths)
    x = x.select(rows=x.count_nonzero(axis=1) >= 200).normalize("l1", to=1e4).log1p()
    return gcepc.pca(x.select(columns=np.argsort(x.var(axis=0))[-2000:]), RANK, scale=True)


def write_cells(a: sp.csr_array, folder: Path, name: str) -> list[Path]:
    import anndata

    paths = [folder / f"{name}{part}.h5ad" for part in range(4)]
    for path, rows in zip(paths, np.array_split(np.arange(a.shape[0]), 4), strict=True):
        cells = anndata.AnnData(sp.csr_matrix(a[rows]))
        cells.obs_names = [f"cell {number}" for number in rows]
        cells.write_h5ad(path, compression="gzip")
    return paths


def against_scanpy() -> list[Any]:
    a = counts()
    with harness.folder() as folder, harness.cluster(2), warnings.catch_warnings(action="ignore"):
        few, paths = write_cells(a[:4000], folder, "warm"), write_cells(a, folder, "cells")
        by_scanpy(few), by_gcepc(few)
        theirs, variances = harness.timed(lambda: by_scanpy(paths))
        ours, found = harness.timed(lambda: by_gcepc(paths))
    error = abs(found.explained_variance / variances - 1).max()
    return row("four gzip .h5ad files", "scanpy", theirs, ours, f"–, {found.passes}", error)


@contextlib.contextmanager
def frozen_after(seconds: float, processes: list[int]) -> Iterator[None]:
    def freeze(stop: threading.Event) -> None:
        if not stop.wait(seconds):
            for process in processes:
                harness.send(process, signal.SIGSTOP)

    with harness.meanwhile(freeze, processes):
        yield


def with_frozen_workers() -> list[Any]:
    rng = np.random.default_rng(0)
    a = rng.normal(size=(20_000, 100)) * 0.95 ** np.arange(100) @ rng.normal(size=(100, 4000))
    a += rng.normal(size=a.shape)
    with harness.folder() as folder, harness.cluster(8, "2GB") as client:
        stored, processes = gcepc.convert(a, folder / "a.zarr"), client.run(os.getpid)

        def run() -> tuple[float, Any]:
            return harness.timed(lambda: gcepc.pca(stored, 20, stragglers=3))

        run()
        healthy, first = run()
        with frozen_after(healthy / 2, [*processes.values()][:3]):
            stalled, second = run()
    name = f"dense, 3 of 8 frozen, under {second.report.scheme}"
    error = abs(first.components - second.components).max()
    return row(name, "none frozen", healthy, stalled, f"{first.passes}, {second.passes}", error)


def out_of_core() -> list[Any]:
    """Over ten times what both workers have together, at 12 bytes an entry."""
    with harness.folder() as folder, harness.cluster(2, "450MB") as client:
        parts = [gcepc.convert(counts(seed=seed), folder / f"{seed}.zarr") for seed in range(13)]
        peak, (seconds, found) = harness.worker_peak(
            client, lambda: harness.timed(lambda: gcepc.pca(gcepc.concat(parts), 10))
        )
        size = 12 * sum(part.nnz for part in parts)
    name = f"{size / 1e9:.1f} GB on workers of 450 MB; their peak {peak / 1e6:.0f} MB"
    residual = f"residual {found.report.residuals.max():.0e}"
    return [name, "–", "–", f"{seconds:.0f} s", "–", f"–, {found.passes}", residual]


CASES = {
    "counts": lambda: against_svds("counts", counts(), "600MB"),
    "names": lambda: against_svds("names", real_data.trigrams(real_data.fund_names()), "8GB"),
    "github": lambda: against_svds("github_edges", real_data.github_edges(), "8GB"),
    "scanpy": against_scanpy,
    "frozen": with_frozen_workers,
    "large": out_of_core,
}

if __name__ == "__main__":
    harness.print_table(HEADER, (CASES[name]() for name in harness.named(CASES, __doc__)))
