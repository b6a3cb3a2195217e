"""Convert a dense CSV to a store, beside pandas.read_csv loading it.

    python pipelines/benchmarks/dense_table.py [CASE ...] [--gigabytes 1] [--folder FOLDER]

Each table has names for its rows and its columns. Each contender runs in a fresh process, whose
imports are not timed, and the sums of their values are compared.
"""

import argparse
import math
import tempfile
import time
from pathlib import Path

import numpy as np

from convert import in_fresh_process, peak_bytes

CASES = {
    "reals": (200, lambda rng, shape: rng.normal(size=shape)),
    "counts": (2_000, lambda rng, shape: rng.poisson(rng.gamma(0.5, 200, shape))),
    "wide": (20_000, lambda rng, shape: rng.lognormal(size=shape).round(4)),
    "narrow": (10, lambda rng, shape: rng.normal(size=shape).round(6)),
}
CELLS_PER_BAND = 10**6


def write_source(path, case, size):
    """One band of rows, written again and again under other names."""
    width, values = CASES[case]
    band = values(np.random.default_rng(0), (CELLS_PER_BAND // width, width))
    lines = [",".join(map(str, row)) for row in band.tolist()]
    with open(path, "w") as file:
        file.write("".join(f",s{column}" for column in range(width)) + "\n")
        top = 0
        while file.tell() < size:
            file.writelines(f"g{row},{line}\n" for row, line in enumerate(lines, top))
            top += len(lines)


def with_pandas(path):
    import pandas as pd

    start = time.perf_counter()
    frame = pd.read_csv(path, index_col=0)
    return time.perf_counter() - start, peak_bytes(), frame.shape, float(frame.sum().sum())


def with_gcepc(path):
    from gcepc_dask import convert

    start = time.perf_counter()
    stored = convert(path, path.with_suffix(".zarr"), overwrite=True)
    seconds, peak = time.perf_counter() - start, peak_bytes()
    step = CELLS_PER_BAND * 10 // stored.shape[1]
    total = sum(float(stored[top : top + step].sum()) for top in range(0, stored.shape[0], step))
    return seconds, peak, stored.shape, total


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--gigabytes", type=float, default=1)
    parser.add_argument("--folder", help="where the temporary files go")
    arguments = parser.parse_args()
    print("| table | shape | pandas | gcepc | speed | pandas' peak | gcepc's peak |")
    print("|---" * 7 + "|")
    for case in arguments.cases or CASES:
        with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
            path = Path(folder) / "table.csv"
            in_fresh_process(write_source, path, case, arguments.gigabytes * 1e9)
            theirs, their_peak, shape, expected = in_fresh_process(with_pandas, path)
            ours, our_peak, our_shape, total = in_fresh_process(with_gcepc, path)
        assert our_shape == shape and math.isclose(total, expected, rel_tol=1e-9)
        print(
            f"| {case} | {shape[0]:,} × {shape[1]:,} | {theirs:.1f} s | {ours:.1f} s | "
            f"{theirs / ours:.1f}× | {their_peak / 1e6:,.0f} MB | {our_peak / 1e6:,.0f} MB |",
            flush=True,
        )


if __name__ == "__main__":
    main()
