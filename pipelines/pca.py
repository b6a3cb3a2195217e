"""From raw counts of cells to their principal components and a graph of their neighbours.

    python pipelines/pca.py a.h5ad b.h5ad --out results

Cells with few genes are dropped. The others are brought to one total and logged, and the most
variable genes are scaled and decomposed. No step holds the counts in memory. The folder gets
`pcs.h5ad`, with the scores and the components where scanpy has them, and `neighbours.parquet`, with
each cell's nearest cells and their distances.
"""

import argparse
import contextlib
from pathlib import Path

import numpy as np
from distributed import Client

import gcepc_dask as gcepc


def analyse(options):
    counts = gcepc.concat(options.counts)
    cells = counts.select(rows=counts.count_nonzero(axis=1) >= options.min_genes)
    logs = cells.normalize("l1", to=1e4).log1p()
    variable = logs.select(columns=np.sort(np.argsort(logs.var(axis=0))[-options.genes :]))
    print(f"Kept {cells.shape[0]:,} of {counts.shape[0]:,} cells, and {variable.shape[1]:,} genes.")

    job = {"stragglers": options.stragglers, "overwrite": options.overwrite}
    pcs = gcepc.pca(variable, options.components, scale=True, out=options.out / "pcs.h5ad", **job)
    print(pcs)
    genes = variable.column_labels
    for number, component in enumerate(pcs.components[:3], 1):
        leading = np.argsort(-np.abs(component))[:5]
        names = leading if genes is None else genes[leading]
        print(f"Component {number} is mostly of {', '.join(map(str, names))}")

    graph = options.out / "neighbours.parquet"
    print(gcepc.similar(pcs.scores, metric="euclidean", top_k=options.neighbours, out=graph, **job))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("counts", nargs="+", help="with a row for each cell, such as .h5ad files")
    parser.add_argument("--out", type=Path, required=True, help="a folder")
    parser.add_argument("--min-genes", type=int, default=200, help="that a cell must have")
    parser.add_argument("--genes", type=int, default=2000, help="how many are kept")
    parser.add_argument("--components", type=int, default=50)
    parser.add_argument("--neighbours", type=int, default=15)
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results")
    parser.add_argument("--stragglers", type=int, help="workers that may stall (default 1)")
    parser.add_argument("--scheduler", help="default: this machine")
    options = parser.parse_args()
    with Client(options.scheduler) if options.scheduler else contextlib.nullcontext():
        analyse(options)


if __name__ == "__main__":
    main()
