"""The flags of the commands svd and pca."""

from __future__ import annotations

import argparse

SUMMARIES = {
    "svd": "find the largest singular values of A, with their vectors",
    "pca": "find the principal components of the rows of A",
}


def add_flags(command: argparse.ArgumentParser, name: str) -> None:
    add = command.add_argument
    add("sources", metavar="A", nargs="+", help="the rows of several are stacked")
    add("-k", type=int, required=True, metavar="K", help="the number of components")
    add(
        "-o",
        "--out",
        required=True,
        metavar="SCORES",
        help="a store, or a file such as .parquet; .h5ad holds the components too",
    )
    add("--overwrite", action="store_true", help="replace a matrix at SCORES")
    if name == "pca":
        add("--scale", action="store_true", help="bring each column to the variance 1")
    add("--transpose", action="store_true", help="decompose A.T")
    add("--tol", type=float, help="the residual allowed, relative to each value (default 1e-8)")
    add("--seed", type=int, metavar="N", help="of the first vectors (default 0)")
