"""The pairs with |r| ≥ 0.8 among 4,000 vectors of 300, with 5% missing, beside pandas' `corr`.

gcepc has 2 warm workers. Both start from an array in memory, and end with the pairs in memory.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy.sparse as sp

import gcepc_dask as gcepc
from harness import cluster, in_turns, named, print_table, timed

VECTORS, LENGTH, MODULES, MISSING, LEAST = 4000, 300, 100, 0.05, 0.8


def table() -> np.ndarray:
    """Each column follows or opposes one of a few hidden ones, more or less closely."""
    rng = np.random.default_rng(0)
    hidden = rng.normal(size=(LENGTH, MODULES))[:, rng.integers(MODULES, size=VECTORS)]
    values = 8 + hidden * rng.normal(0, 2, VECTORS) + rng.normal(size=hidden.shape)
    values[rng.random(values.shape) < MISSING] = np.nan
    return np.ascontiguousarray(values)


def ours(values: np.ndarray, metric: str) -> sp.csr_array:
    query = {"metric": metric, "missing": "pairwise", "threshold": LEAST, "absolute": True}
    return gcepc.crossprod(values, **query).to_scipy()


def theirs(values: np.ndarray, metric: str) -> sp.csr_array:
    frame = pd.DataFrame(values)
    # Its own method="spearman" ranks every pair anew, which takes many times as long.
    r = (frame.rank() if metric == "spearman" else frame).corr().to_numpy()
    return sp.csr_array(np.where(abs(r) >= LEAST, r, 0))


def row(values: np.ndarray, metric: str) -> tuple[str, ...]:
    peer, expected = timed(lambda: theirs(values, metric))
    (mine,) = in_turns({"gcepc": lambda: timed(lambda: ours(values, metric))[0]}, 5).values()
    assert abs(ours(values, metric) - expected).max() < 1e-10
    return metric, f"{expected.nnz:,}", f"{mine:.2f}", f"{peer:.2f}", f"**{peer / mine:.1f}×**"


def main() -> None:
    metrics, values = named(["correlation", "spearman"], __doc__), table()
    with cluster(2):
        rows = (row(values, metric) for metric in metrics)
        print_table(["metric", "entries", "gcepc, s", "pandas, s", "speed"], rows)


if __name__ == "__main__":
    main()
