"""The product sum beside SciPy's `A.T @ B`, in memory and on one core. Both end with CSR arrays."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

from gcepc_dask.kernels.accumulators import DenseSum, SparseSum, compile_common, to_sparse
from gcepc_dask.kernels.rules import prefers_dense
from harness import print_table, timed
from workloads import WORKLOADS


def ours(a: Any, b: Any) -> list[Any]:
    shape = a.shape[1], b.shape[1]
    dense = prefers_dense(a.nnz * b.nnz / a.shape[0], shape[0] * shape[1])
    total = (DenseSum if dense else SparseSum)(shape, np.float64)
    total.add(a, b)
    return [to_sparse(panel) for panel in total.panels()]


def compare(name: str) -> list[str]:
    a, b = WORKLOADS[name]()
    mine, theirs = [], []
    for _ in range(3):
        seconds, panels = timed(lambda: ours(a, b))
        mine.append(seconds)
        seconds, truth = timed(lambda: a.T @ b)
        theirs.append(seconds)
    assert abs(sp.vstack(panels) - truth).max() <= 1e-12 * truth.max()
    return [name, f"{min(mine):.2f}", f"{min(theirs):.2f}", f"**{min(theirs) / min(mine):.1f}×**"]


if __name__ == "__main__":
    compile_common()
    with threadpool_limits(1):
        rows = map(compare, ["tall", "square", "hypersparse"])
        print_table(["workload", "kernel", "SciPy", "faster"], rows)
