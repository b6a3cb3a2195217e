"""Read a table with many labels, and write tables, each beside the same work without labels.

    python pipelines/benchmarks/tables.py reading|writing [--labels 10000000] [--folder FOLDER]

The table has one entry for each of its row labels, in random order, and 1,000 columns. Each reading
runs in a fresh process. Writing is measured on a matrix with a hundredth as many rows.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

from convert import ENTRIES_PER_WRITE, in_fresh_process, peak_bytes

COLUMNS = 1000


def write_source(path, rows, prefix):
    import pyarrow as pa
    import pyarrow.compute as pc
    import pyarrow.csv

    rng = np.random.default_rng(0)
    options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
    with open(path, "wb") as file:
        file.write(b"user,item,rating\n")
        for users in np.array_split(rng.permutation(rows), 1 + rows // ENTRIES_PER_WRITE):
            names = pc.binary_join_element_wise(prefix, pa.array(users).cast(pa.string()), "")
            items, ratings = rng.integers(0, COLUMNS, len(users)), rng.random(len(users))
            table = pa.table([names, items, ratings], names=["user", "item", "rating"])
            pyarrow.csv.write_csv(table, file, options)


def read(source, labels):
    import gcepc_dask as gcepc

    start = time.perf_counter()
    matrix = gcepc.open_matrix(source, labels=labels)
    opened = time.perf_counter() - start
    stored = gcepc.convert(matrix, source.with_suffix(".zarr"), overwrite=True)
    return stored.shape, opened, time.perf_counter() - start, peak_bytes()


def write(folder, rows):
    import pandas as pd
    import scipy.sparse as sp

    import gcepc_dask as gcepc

    array = sp.random_array((rows, COLUMNS), density=0.03, format="csr", rng=0)
    frame = pd.DataFrame(dict(zip(("row", "column"), array.tocoo().coords, strict=True)))
    frame.assign(row="user" + frame.row.astype(str), value=array.data).to_parquet(folder / "in.pq")
    sources = {"indices": array, "labels": gcepc.convert(folder / "in.pq", folder / "in.zarr")}
    rates = {}
    for name in "a.parquet", "a.csv", "a.csv.gz":
        for kind, source in sources.items():
            start = time.perf_counter()
            gcepc.convert(source, folder / name, overwrite=True)
            rates[name, kind] = array.nnz / (time.perf_counter() - start)
    return rates


def reading(folder, rows):
    cases = {"indices": ("", False), "integer labels": ("", True), "text labels": ("user-", True)}
    source, plain = folder / "table.csv", None
    for name, (prefix, labels) in cases.items():
        if prefix or not source.exists():
            in_fresh_process(write_source, source, rows, prefix)
        shape, opened, seconds, peak = in_fresh_process(read, source, labels)
        plain = plain or seconds
        print(
            f"{name:15} {shape}: open {opened:5.1f} s, with convert {seconds:5.1f} s "
            f"({seconds / plain:.1f} ×), {peak / 1e6:,.0f} MB peak RSS"
        )


def writing(folder, rows):
    for (name, kind), rate in write(folder, max(1, rows // 100)).items():
        print(f"{name:15} {kind:8} {rate / 1e6:5.1f} million entries a second")


def main():
    parts = {"reading": reading, "writing": writing}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=parts)
    parser.add_argument("--labels", type=int, default=10**7, help="how many rows there are")
    parser.add_argument("--folder", help="where the temporary files go")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        parts[arguments.part](Path(folder), arguments.labels)


if __name__ == "__main__":
    main()
