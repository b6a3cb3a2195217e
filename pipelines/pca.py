"""Find the principal components of a matrix on disk, however large its covariance would be.

    python pipelines/pca.py cells.h5ad pca.npz --components 20
    python pipelines/pca.py cells.zarr/layers/counts svd.npz --no-center

The matrix is encoded onto the workers once, and SciPy's solver multiplies by its covariance, which
is never formed. The output holds `scores` (observations × components), `components` (components ×
variables), `singular_values` and `mean`, such that the matrix is close to scores @ components +
mean; and `observations` and `variables`, their names, or their numbers if they have none.
"""

import argparse
import contextlib

import numpy as np
from distributed import Client
from scipy.sparse.linalg import eigsh

import gcepc_dask as gcepc


def decompose(matrix, count, center, stragglers):
    rows, cols = matrix.shape
    metric = "covariance" if center else "dot"
    with gcepc.encode(matrix, gram=True, metric=metric, stragglers=stragglers) as op:
        print(op, flush=True)
        values, vectors = eigsh(op, k=count, v0=np.random.default_rng(0).standard_normal(cols))
    values, vectors = values[::-1].clip(0), vectors[:, ::-1]
    mean = np.zeros(cols)
    if center:
        mean = gcepc.crossprod(matrix, np.ones(rows)).to_numpy() / rows
    return {
        "scores": gcepc.matmul(matrix, vectors).to_numpy() - mean @ vectors,
        "components": vectors.T,
        "singular_values": np.sqrt(values * (rows - 1 if center else 1)),
        "mean": mean,
        "observations": names(matrix.row_labels, rows),
        "variables": names(matrix.column_labels, cols),
    }


def names(labels, count):
    return np.array((np.arange(count) if labels is None else labels).tolist(), str)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("matrix", help="with a row for each observation, such as an .h5ad file")
    parser.add_argument("out", help="an .npz file")
    parser.add_argument("--components", type=int, default=10)
    parser.add_argument("--no-center", action="store_true", help="compute a truncated SVD instead")
    parser.add_argument("--stragglers", type=int, help="workers that may stall (default 1)")
    parser.add_argument("--scheduler", help="default: a local cluster")
    options = parser.parse_args()

    matrix = gcepc.open_matrix(options.matrix)
    if not 0 < options.components < min(matrix.shape):
        parser.error(f"--components must be from 1 to {min(matrix.shape) - 1} for {matrix}")
    with Client(options.scheduler) if options.scheduler else contextlib.nullcontext():
        result = decompose(matrix, options.components, not options.no_center, options.stragglers)
    np.savez(options.out, **result)
    for value, component in zip(result["singular_values"], result["components"], strict=True):
        leading = result["variables"][np.argsort(-np.abs(component))[:5]]
        print(f"Singular value {value:.6g}, mostly of {', '.join(leading)}")


if __name__ == "__main__":
    main()
