"""Fit a ridge regression to a matrix on disk, by conjugate gradients.

    python pipelines/ridge.py features.h5ad targets.npy model.npz --alpha 10

It minimises ‖y − A·w − b‖² + alpha·‖w‖², as scikit-learn's `Ridge` does. The matrix is encoded onto
the workers once, and only vectors of one number for each feature travel while the solver runs. The
output holds `coefficients` and `intercept`.
"""

import argparse
import contextlib

import numpy as np
import scipy.sparse as sp
from distributed import Client
from scipy.sparse.linalg import aslinearoperator, cg

import gcepc_dask as gcepc


def fit(matrix, y, alpha, rtol, stragglers):
    rows, cols = matrix.shape
    # Centred, the normal equations are those of the covariances, and the intercept drops out.
    right = gcepc.crossprod(matrix, y, metric="covariance").to_numpy()
    penalty = aslinearoperator(sp.eye_array(cols) * (alpha / (rows - 1)))
    with gcepc.encode(matrix, gram=True, metric="covariance", stragglers=stragglers) as op:
        print(op, flush=True)
        weights, unfinished = cg(op + penalty, right, rtol=rtol)
    if unfinished:
        raise SystemExit(f"No convergence in {unfinished:,} iterations. Raise --alpha or --rtol.")
    mean = gcepc.crossprod(matrix, np.ones(rows)).to_numpy() / rows
    return weights, y.mean() - mean @ weights


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("matrix", help="with a row for each observation")
    parser.add_argument("targets", help="an .npy file with a number for each observation")
    parser.add_argument("out", help="an .npz file")
    parser.add_argument("--alpha", type=float, default=1.0, help="the penalty (default 1)")
    parser.add_argument("--rtol", type=float, default=1e-8, help="of the residual (default 1e-8)")
    parser.add_argument("--stragglers", type=int, help="workers that may stall (default 1)")
    parser.add_argument("--scheduler", help="default: a local cluster")
    options = parser.parse_args()

    matrix, y = gcepc.open_matrix(options.matrix), np.load(options.targets)
    if y.shape != matrix.shape[:1]:
        parser.error(f"the targets have the shape {y.shape}, and {matrix} needs one for each row")
    with Client(options.scheduler) if options.scheduler else contextlib.nullcontext():
        weights, intercept = fit(matrix, y, options.alpha, options.rtol, options.stragglers)
    np.savez(options.out, coefficients=weights, intercept=intercept)
    print(f"Intercept {intercept:.6g}. The largest coefficients:")
    labels = matrix.column_labels
    for i in np.argsort(-np.abs(weights))[:5]:
        print(f"  {i if labels is None else labels[i]}: {weights[i]:.6g}")


if __name__ == "__main__":
    main()
