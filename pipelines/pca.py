"""Find the principal components of an AnnData matrix on disk, without loading it.

    python pipelines/pca.py cells.h5ad pca.npz --components 20
    python pipelines/pca.py cells.zarr/layers/counts svd.npz --no-center

The matrix is encoded onto the workers once, and SciPy's solver multiplies by it. The output holds
`scores` (observations × components), `components` (components × variables), `singular_values` and
`mean`, such that the matrix is close to scores @ components + mean.
"""

import argparse
import contextlib

import numpy as np
from distributed import Client
from scipy.sparse.linalg import aslinearoperator, svds

import gcepc_dask as gcepc


def decompose(op, count, center):
    rows, cols = op.shape
    ones = np.ones((rows, 1))
    mean = op.T @ ones / rows if center else np.zeros((cols, 1))
    # The mean comes off each product: taking it off the matrix would make that dense.
    centered = op - aslinearoperator(ones) @ aslinearoperator(mean.T)
    u, s, vt = svds(centered, k=count, rng=0)
    order = np.argsort(s)[::-1]
    return {
        "scores": (u * s)[:, order],
        "components": vt[order],
        "singular_values": s[order],
        "mean": mean[:, 0],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("matrix", help=".h5ad or .zarr, with an optional path inside (default X)")
    parser.add_argument("out", help="an .npz file")
    parser.add_argument("--components", type=int, default=10)
    parser.add_argument("--no-center", action="store_true", help="compute a truncated SVD instead")
    parser.add_argument("--stragglers", type=int, help="workers that may stall (default 1)")
    parser.add_argument("--scheduler", help="default: a local cluster")
    options = parser.parse_args()

    matrix = gcepc.open_matrix(options.matrix)
    if not 0 < options.components < min(matrix.shape):
        parser.error(f"--components must be from 1 to {min(matrix.shape) - 1} for {matrix}")
    with (
        Client(options.scheduler) if options.scheduler else contextlib.nullcontext(),
        gcepc.encode(matrix, stragglers=options.stragglers) as op,
    ):
        print(op, flush=True)
        result = decompose(op, options.components, center=not options.no_center)
    np.savez(options.out, **result)
    print("Singular values:", *(f"{value:.6g}" for value in result["singular_values"]))


if __name__ == "__main__":
    main()
