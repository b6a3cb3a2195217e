"""Operands and products beyond the memory of 2 workers of 600 MB, from store to store.

Each case runs at a first size and a larger one. Where SciPy is named, it does the first on one
core with everything in memory. Each time is the better of two runs, so that no compiling is in it,
and each peak is of both. The cases that are named as arguments run; "tall" needs 40 GB of disk,
and the others 15 GB.
"""

from __future__ import annotations

import concurrent.futures
import multiprocessing
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import scipy.sparse as sp
from distributed import Client

import gcepc_dask as gcepc
from harness import cluster, folder, named, peak, print_table, random_csr, timed, worker_peak

WORKERS, LIMIT, BAND = 2, 600_000_000, 100_000


def _band(rows: int, cols: int, per_row: float | None, seed: int, heavy: bool) -> Any:
    if per_row is None:
        return np.random.default_rng(seed).random((rows, cols))
    band = random_csr(rows, cols, per_row, seed)
    if not heavy:
        return band
    # Three full columns, and in the first band two rows that are a tenth full.
    coords = np.repeat(np.arange(rows), 3), np.tile([0, 1, cols // 2], rows)
    band = band + sp.csr_array((np.ones(3 * rows), coords), shape=band.shape)
    return sp.vstack([random_csr(2, cols, cols / 10, 0), band[2:]]) if seed == 0 else band


def generate(path: Path, rows: int, cols: int, per_row: float | None, heavy: bool = False) -> Path:
    """Write a matrix a band at a time. Without `per_row` it is dense."""
    height = min(rows, BAND if (per_row or 0) > 20 else 5 * BAND)
    first, make = 10**6 * (path.stem == "b"), dask.delayed(_band)
    parts = [make(height, cols, per_row, first + i, heavy) for i in range(rows // height)]
    graph = {(path.stem, k, 0): part.key for k, part in enumerate(parts)}
    for part in parts:
        graph.update(part.dask)
    meta = np.empty((0, 0)) if per_row is None else sp.csr_array((0, 0))
    gcepc.convert(da.Array(graph, path.stem, ((height,) * len(parts), (cols,)), meta=meta), path)
    return path


class Case(NamedTuple):
    matmul: bool
    sizes: tuple[int, ...]
    operands: Callable[[int], list[tuple[Any, ...]]]
    """For a size, the arguments of `generate` for each."""
    scipy: bool = False


MILLIONS = 3 * 10**6, 9 * 10**6
CASES = {
    "hypersparse": Case(False, MILLIONS, lambda n: [(n, n, 5)] * 2, True),
    "hypersparse-matmul": Case(True, MILLIONS, lambda n: [(n, n, 5)] * 2, True),
    "projection": Case(True, MILLIONS, lambda n: [(n, 20_000, 30), (20_000, 50, None)], True),
    "propagation": Case(True, MILLIONS, lambda n: [(n, n, 10), (n, 16, None)], True),
    "skewed": Case(False, (2 * 10**6, 20 * 10**6), lambda n: [(n, 100_000, 3, True)]),
    "large-product": Case(
        False, (20_000, 200_000), lambda n: [(BAND, n, n * 3.5e-4), (BAND, 200_000, 60)]
    ),
    "tall": Case(False, (4_500_000, 45_000_000), lambda n: [(n, 2000, 40)] * 2),
}


def files_of(*paths: Path) -> list[int]:
    return [file.stat().st_size for path in paths for file in path.rglob("*") if file.is_file()]


def measure(address: str, matmul: bool, operands: list[Path], out: Path) -> list[Any]:
    """In a fresh process, whose peak is the client's."""
    with Client(address) as client:
        before, product = set(client.nthreads()), gcepc.matmul if matmul else gcepc.crossprod

        def run() -> tuple[float, gcepc.Product]:
            shutil.rmtree(out, ignore_errors=True)
            return timed(lambda: product(*operands, out=out))

        workers, ((first, _), (second, found)) = worker_peak(client, lambda: (run(), run()))
        changes = [event for worker in before for _, event in client.get_events(worker)]
        assert not any(event.get("status") == "paused" for event in changes)
        assert set(client.nthreads()) == before
    return [min(first, second), found.report.plan, workers, peak()]


def in_scipy(matmul: bool, operands: list[Path]) -> float:
    opened = map(gcepc.open_matrix, operands)
    a, b = (x.to_scipy() if x.sparse else x.to_numpy() for x in opened)
    return min(timed(lambda: (a if matmul else a.T) @ b)[0] for _ in range(2))


def rows(client: Client, name: str) -> Iterator[list[str]]:
    case, first, spawn = CASES[name], 0.0, multiprocessing.get_context("spawn")
    for size in case.sizes:
        with folder() as root, concurrent.futures.ProcessPoolExecutor(1, spawn) as fresh:
            names, out = (root / "a.zarr", root / "b.zarr"), root / "c.zarr"
            with dask.config.set(scheduler="threads"):
                operands = [
                    generate(p, *x) for p, x in zip(names, case.operands(size), strict=False)
                ]
            job = fresh.submit(measure, client.scheduler.address, case.matmul, operands, out)
            seconds, plan, workers, mine = job.result()
            if first:
                beside = f"{seconds / first:.1f}× the first"
            elif case.scipy:
                beside = f"**{seconds / in_scipy(case.matmul, operands):.2f}× SciPy's**"
            else:
                beside = ""
            assert gcepc.verify(operands[0], operands[-1], out, matmul=case.matmul)
            first, stored = first or seconds, files_of(out)
            yield [
                f"{name}, {size:,}",
                f"{sum(files_of(*operands)) / (WORKERS * LIMIT):.1f}×",
                f"{sum(stored) / 1e9:.2f} GB in {len(stored)}",
                *(f"{seconds:.1f} s", beside, f"{plan.seconds:.1f} s"),
                *(f"{workers / 1e6:.0f} of {plan.memory / 1e6:.0f} MB", f"{mine / 1e6:.0f} MB"),
            ]


if __name__ == "__main__":
    header = [
        *("case", "operands, over all memory", "product, in files", "time", "which is"),
        *("planned time", "worker peak of planned", "client peak"),
    ]
    chosen = named(CASES, __doc__)
    with cluster(WORKERS, str(LIMIT)) as client:
        print_table(header, (row for name in chosen for row in rows(client, name)))
