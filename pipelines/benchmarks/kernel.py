"""The product sum beside SciPy's, in memory and on one core. Both end with CSR arrays."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

from gcepc_dask.kernels.accumulators import (
    DenseSum,
    RowProducts,
    SparseSum,
    compile_common,
    to_sparse,
)
from gcepc_dask.kernels.rules import prefers_dense
from harness import print_table, timed
from workloads import operands_of


def ours(a: Any, b: Any, matmul: bool) -> list[Any]:
    if matmul:
        return list(RowProducts(b).strips(a))
    shape = a.shape[1], b.shape[1]
    dense = prefers_dense(a.nnz * b.nnz / a.shape[0], shape[0] * shape[1])
    total = (DenseSum if dense else SparseSum)(shape, np.float64)
    total.add(a, b)
    return [to_sparse(panel) for panel in total.strips()]


def compare(name: str) -> list[str]:
    a, b, matmul = operands_of(name)
    mine, theirs = [], []
    for _ in range(3):
        seconds, panels = timed(lambda: ours(a, b, matmul))
        mine.append(seconds)
        seconds, truth = timed(lambda: (a if matmul else a.T) @ b)
        theirs.append(seconds)
    assert abs(sp.vstack(panels) - truth).max() <= 1e-12 * truth.max()
    return [name, f"{min(mine):.2f}", f"{min(theirs):.2f}", f"**{min(theirs) / min(mine):.1f}×**"]


if __name__ == "__main__":
    compile_common()
    with threadpool_limits(1):
        kinds = "tall", "square", "hypersparse"
        rows = (compare(kind + form) for kind in kinds for form in ("", "-matmul"))
        print_table(["workload", "kernel", "SciPy", "faster"], rows)
