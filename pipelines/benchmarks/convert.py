"""Convert a large unsorted Matrix Market file, beside SciPy's mmread plus tocsr.

    python pipelines/benchmarks/convert.py [--megabytes 2000] [--folder FOLDER]

Each contender runs in a fresh process, on a file that is in the page cache. The aim is a peak
below 1 GB, in at most twice SciPy's time. The full size needs about 5 GB of disk, and SciPy
about 3 GB of memory.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

ENTRIES_PER_ROW = 30
BYTES_PER_ENTRY = 35
ENTRIES_PER_WRITE = 2**20


def write_source(path, megabytes):
    """Uniformly random positions, in the order in which they are drawn."""
    import pyarrow as pa
    import pyarrow.csv

    entries = int(megabytes * 1e6 / BYTES_PER_ENTRY)
    side = max(1, entries // ENTRIES_PER_ROW)
    rng = np.random.default_rng(0)
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter=" ")
    with open(path, "wb") as file:
        file.write(b"%%MatrixMarket matrix coordinate real general\n")
        file.write(f"{side} {side} {entries}\n".encode())
        for start in range(0, entries, ENTRIES_PER_WRITE):
            count = min(ENTRIES_PER_WRITE, entries - start)
            rows, cols = rng.integers(1, side + 1, (2, count))
            table = pa.table({"row": rows, "col": cols, "value": rng.standard_normal(count)})
            pyarrow.csv.write_csv(table, file, options)


def peak_bytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def with_scipy(source):
    import scipy.io

    start = time.perf_counter()
    matrix = scipy.io.mmread(source, spmatrix=False).tocsr()
    return time.perf_counter() - start, peak_bytes(), matrix.nnz, float(matrix.data.sum())


def with_gcepc(source):
    import gcepc_dask as gcepc

    convert = gcepc.convert
    start = time.perf_counter()
    matrix = convert(source, source.with_suffix(".zarr"))
    seconds, peak = time.perf_counter() - start, peak_bytes()
    chunks = (chunk.compute(scheduler="sync") for chunk in matrix.to_dask().to_delayed().flat)
    counts, sums = zip(*((chunk.nnz, chunk.data.sum()) for chunk in chunks), strict=True)
    return seconds, peak, sum(counts), float(sum(sums))


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--megabytes", type=float, default=2000, help="rough size of the file")
    parser.add_argument("--folder", help="where the temporary files go")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        source = Path(folder) / "unsorted.mtx"
        in_fresh_process(write_source, source, arguments.megabytes)
        size = source.stat().st_size
        theirs, ours = in_fresh_process(with_scipy, source), in_fresh_process(with_gcepc, source)
    if ours[2] != theirs[2] or not np.isclose(ours[3], theirs[3]):
        sys.exit(f"The results differ: entries and sum are {ours[2:]}, and SciPy's {theirs[2:]}.")
    print(f"{size / 1e6:,.0f} MB of Matrix Market, {ours[2]:,} entries")
    for name, (seconds, peak, *_) in {"mmread + tocsr": theirs, "gcepc.convert": ours}.items():
        print(f"{name:15} {seconds:7.2f} s  {peak / 1e6:7,.0f} MB peak RSS")
    print(f"{'time ratio':15} {ours[0] / theirs[0]:7.2f} ×")


if __name__ == "__main__":
    main()
