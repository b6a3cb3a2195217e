"""Filtering, normalising, log1p and column variances of gzip .h5ad files, beside scanpy.

gcepc has 2 warm workers of 600 MB, and scanpy as much memory as it likes. Both read the files.
"""

from __future__ import annotations

from pathlib import Path

import anndata
import numpy as np
import scipy.sparse as sp

import gcepc_dask as gcepc
from harness import cluster, folder, in_turns, print_table, timed, worker_peak

FILES, CELLS, GENES, PER_CELL = 4, 25_000, 15_000, 600
LEAST_GENES, LEAST_CELLS, TOTAL = 400, 100, 10_000


def sample(seed: int) -> anndata.AnnData:
    """Counts in which genes differ widely in how common they are, and cells in depth."""
    rates = np.random.default_rng(0).lognormal(0, 1.5, GENES)
    rng = np.random.default_rng(seed)
    draws = rng.poisson(1.16 * PER_CELL * rng.lognormal(-0.08, 0.4, CELLS))
    genes = rng.choice(GENES, draws.sum(), p=rates / rates.sum()).astype(np.int32)
    offsets = np.concatenate([[0], np.cumsum(draws)]).astype(np.int32)
    counts = sp.csr_matrix((np.ones(len(genes), np.float32), genes, offsets), (CELLS, GENES))
    counts.sum_duplicates()
    cells = {"obs_names": [f"cell{seed}-{n}" for n in range(CELLS)]}
    return anndata.AnnData(counts, cells, {"var_names": [f"gene{n}" for n in range(GENES)]})


def ours(paths: list[Path]) -> np.ndarray:
    counts = gcepc.concat(paths)
    counts = counts.select(rows=counts.count_nonzero(1) >= LEAST_GENES)
    counts = counts.select(columns=counts.count_nonzero(0) >= LEAST_CELLS)
    return np.asarray(counts.normalize("l1", to=TOTAL).log1p().var(0, ddof=1))


def theirs(paths: list[Path]) -> np.ndarray:
    # Here, since the workers import this file too.
    import scanpy

    data = anndata.concat([scanpy.read_h5ad(path) for path in paths])
    scanpy.pp.filter_cells(data, min_genes=LEAST_GENES)
    scanpy.pp.filter_genes(data, min_cells=LEAST_CELLS)
    scanpy.pp.normalize_total(data, target_sum=TOTAL)
    scanpy.pp.log1p(data)
    return np.asarray(scanpy.pp._utils._get_mean_var(data.X)[1])


def main() -> None:
    with folder() as root, cluster(2, "600MB") as client:
        paths, entries = [root / f"{n}.h5ad" for n in range(FILES)], 0
        for seed, path in enumerate(paths, 1):
            (data := sample(seed)).write_h5ad(path, compression="gzip")
            entries += data.X.nnz
        peak, variances = worker_peak(client, lambda: ours(paths))
        np.testing.assert_allclose(variances, theirs(paths), rtol=1e-4)
        contenders = {
            "gcepc": lambda: timed(lambda: ours(paths))[0],
            "scanpy": lambda: timed(lambda: theirs(paths))[0],
        }
        mine, peer = in_turns(contenders, 3).values()
    row = (
        f"{entries:,}",
        f"{mine:.2f}",
        f"{peer:.2f}",
        f"**{peer / mine:.2f}×**",
        f"{peak >> 20} MiB",
    )
    print_table(["entries", "gcepc, s", "scanpy, s", "speed", "peak of a worker"], [row])


if __name__ == "__main__":
    main()
