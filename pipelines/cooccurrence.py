"""Count, for each pair of items, the users who rated both.

    python pipelines/cooccurrence.py ratings.csv counts.zarr --columns userId movieId

The ratings are text or Parquet, with a line for each user and item, which are whole numbers. With
R holding a 1 for each line, the counts are RᵀR, exactly; a pair that is listed twice counts twice.
Running the job again after an interruption resumes it.
"""

import argparse
import contextlib
import heapq

import numpy as np
from distributed import Client

import gcepc_dask as gcepc


def commonest_pairs(counts, number):
    """(count, item, other item), from one chunk of the product at a time."""
    array, best = counts.to_dask(), []
    tops, lefts = (np.cumsum([0, *sizes]) for sizes in array.chunks)
    for i, j in np.ndindex(array.numblocks):
        chunk = array.blocks[i, j].compute(scheduler="synchronous")
        rows, cols = chunk.coords[0] + tops[i], chunk.coords[1] + lefts[j]
        pairs = np.column_stack([chunk.data, rows, cols])[rows < cols]
        largest = pairs[np.argsort(pairs[:, 0])[::-1][:number]]
        best = heapq.nlargest(number, best + largest.tolist())
    return best


def column(text):
    return int(text) if text.isdecimal() else text


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("ratings")
    parser.add_argument("out", help="a Zarr store, .mtx or .npz")
    parser.add_argument("--columns", nargs=2, type=column, default=[0, 1], metavar=("USER", "ITEM"))
    parser.add_argument("--top", type=int, default=10, help="how many pairs to print")
    parser.add_argument("--scheduler", help="default: a local cluster")
    options = parser.parse_args()

    # With no column of values, every entry is 1.
    rated = gcepc.open_matrix(options.ratings, columns=options.columns)
    print(rated)
    with Client(options.scheduler) if options.scheduler else contextlib.nullcontext():
        counts = gcepc.crossprod(rated, out=options.out)
    print(counts.report)
    for count, item, other in commonest_pairs(counts, options.top):
        print(f"items {item} and {other}: {count:,} users")


if __name__ == "__main__":
    main()
