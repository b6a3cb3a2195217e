"""Operands and products far larger than the memory of 2 workers, at full size and at a tenth.

Each case runs in a fresh process, whose peak is the client's. It needs 15 GB of disk. Arguments
name the cases to run.
"""

from __future__ import annotations

import concurrent.futures
import multiprocessing
import sys
from collections.abc import Callable
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import scipy.sparse as sp

import gcepc_dask as gcepc
from harness import cluster, folder, peak, print_table, random_csr, timed, worker_peak

WORKERS, LIMIT = 2, 500_000_000


def _band(rows: int, cols: int, per_row: float, seed: int, heavy: bool) -> sp.csr_array:
    band = random_csr(rows, cols, per_row, seed)
    if not heavy:
        return band
    # Three full columns, and in the first band two rows that are a tenth full.
    coords = np.repeat(np.arange(rows), 3), np.tile([0, 1, cols // 2], rows)
    band = band + sp.csr_array((np.ones(3 * rows), coords), shape=band.shape)
    return sp.vstack([random_csr(2, cols, cols / 10, 0), band[2:]]) if seed == 0 else band


def generate(
    path: Path, bands: int, rows: int, cols: int, per_row: float, heavy: bool = False
) -> Path:
    """Write a matrix of `bands` times `rows` rows, a band at a time."""
    first = 10**6 * (path.stem == "b")
    make = dask.delayed(_band)
    parts = [make(rows, cols, per_row, first + seed, heavy) for seed in range(bands)]
    graph = {("band", k, 0): part.key for k, part in enumerate(parts)}
    for part in parts:
        graph.update(part.dask)
    array = da.Array(graph, "band", ((rows,) * bands, (cols,)), meta=sp.csr_array((0, 0)))
    gcepc.convert(array, path)
    return path


def pair(root: Path, *shape: int) -> list[Path]:
    return [generate(root / name, *shape) for name in ("a.zarr", "b.zarr")]


# Each takes a folder and the size in tenths.
CASES: dict[str, Callable[[Path, int], list[Path]]] = {
    "tall": lambda root, tenths: pair(root, 10 * tenths, 100_000, 2000, 40),
    "large product": lambda root, tenths: [
        generate(root / "a.zarr", 1, 100_000, 20_000 * tenths, 7 * tenths),
        generate(root / "b.zarr", 1, 100_000, 200_000, 60),
    ],
    "hypersparse": lambda root, tenths: pair(root, tenths, 400_000, 400_000 * tenths, 5),
    "skewed": lambda root, tenths: [
        generate(root / "a.zarr", tenths, 200_000, 100_000, 3, heavy=True)
    ],
}


def size_of(paths: list[Path]) -> int:
    return sum(file.stat().st_size for path in paths for file in path.rglob("*") if file.is_file())


def measure(name: str, tenths: int, operands: list[Path], out: Path) -> list[str]:
    with cluster(WORKERS, str(LIMIT)) as client:
        before = set(client.nthreads())
        work = lambda: timed(lambda: gcepc.crossprod(*operands, out=out))  # noqa: E731
        workers, (seconds, product) = worker_peak(client, work)
        mine = peak()
        changes = [event for address in before for _, event in client.get_events(address)]
        paused = any(event.get("status") == "paused" for event in changes)
        trouble = "yes" if paused or set(client.nthreads()) != before else "no"
    assert gcepc.verify(operands[0], operands[-1], product)
    sizes = (f"{size_of(paths) / (WORKERS * LIMIT):.1f}×" for paths in (operands, [out]))
    planned = product.report.plan.memory
    memory = f"{workers / 1e6:.0f} of {planned / 1e6:.0f} MB", f"{mine / 1e6:.0f} MB"
    return [name if tenths == 10 else "… a tenth", *sizes, f"{seconds:.1f} s", *memory, trouble]


def run(name: str, tenths: int) -> list[str]:
    spawn = multiprocessing.get_context("spawn")
    with folder() as root, concurrent.futures.ProcessPoolExecutor(1, spawn) as fresh:
        operands = CASES[name](root, tenths)
        return fresh.submit(measure, name, tenths, operands, root / "c.zarr").result()


if __name__ == "__main__":
    header = [
        *("case", "operands, over all memory", "product, over all memory", "time"),
        *("worker peak of planned", "client peak", "paused or killed"),
    ]
    print_table(header, (run(name, tenths) for name in sys.argv[1:] or CASES for tenths in (10, 1)))
