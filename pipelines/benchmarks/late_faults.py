"""Workers that are frozen, killed, or killed and restarted, early or late in a job.

The cases "sparse", "sparse-matmul" and "dense" lose one of six workers. Those that are named for
methods lose one of two workers at 80%, under each selection. With a core for each, that costs at
least 1.2 times the healthy time.

Each faulty run stands between two healthy ones, and is timed against their mean.
"""

from __future__ import annotations

import functools
import os
import shutil
import signal
import statistics
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import dask
import numpy as np
import psutil
from distributed import Client

import gcepc_dask as gcepc
from harness import cluster, folder, meanwhile, named, print_table, send, warm_up, written
from method_jobs import JOBS, Job, as_dense
from workloads import dense, uniform

T = TypeVar("T")

WORKERS, TURNS = 6, 3
LATE, CHECKED_ROWS = 0.8, 12
FAULTS = [
    *(("frozen", moment) for moment in (0.1, 0.5, 0.8, 0.95)),
    *((how, moment) for how in ("killed", "restarted") for moment in (0.4, 0.9)),
]


def by_rows(a: Any, b: Any) -> tuple[Any, Any]:
    return a.T.tocsr(), b


CASES: dict[str, Callable[[], tuple[Any, Any]]] = {
    "sparse": lambda: uniform(1_200_000, 2000, 40),
    "sparse-matmul": lambda: by_rows(*uniform(1_200_000, 2000, 40)),
    "dense": lambda: (dense(8192, 3072, 1), dense(8192, 3072, 2)),
}


def strike(process: int, how: str, after: float, struck: list[int], stop: threading.Event) -> None:
    """Unless it is "restarted", the successor that a nanny starts is held until the job ends."""
    known = psutil.Process().children()
    if stop.wait(after):
        return
    send(process, signal.SIGSTOP if how == "frozen" else signal.SIGKILL)
    struck.append(process)
    while how == "killed" and len(struck) == 1 and not stop.wait(0.02):
        for successor in set(psutil.Process().children()) - set(known):
            send(successor.pid, signal.SIGSTOP)
            struck.append(successor.pid)


def with_fault(client: Client, run: Callable[[], T], how: str, after: float) -> T | None:
    """What `run` gives; or None if it ends before its fault, and so says nothing."""
    workers, struck = client.run(os.getpid), list[int]()
    fault = functools.partial(strike, min(workers.values()), how, after, struck)
    with meanwhile(fault, struck):
        result = run()
    if struck and how != "frozen":
        client.wait_for_workers(len(workers))
        warm_up(client)
    return result if struck else None


def compare(client: Client, name: str) -> list[str]:
    (a, b), matmul = CASES[name](), name.endswith("-matmul")
    x = np.ones(b.shape[1])
    truth = (a if matmul else a.T) @ (b @ x)
    with folder() as root:
        stored = [gcepc.convert(matrix, root / f"{n}.zarr") for n, matrix in (("a", a), ("b", b))]
        out, product = root / "c.zarr", gcepc.matmul if matmul else gcepc.crossprod
        run = functools.partial(written, out, product, *stored)
        healthy = [run(), run()][1:]

        def ratio(how: str, moment: float) -> float:
            seconds = with_fault(client, run, how, moment * healthy[-1])
            np.testing.assert_allclose(gcepc.open_matrix(out).to_numpy() @ x, truth, rtol=1e-9)
            healthy.append(run())
            return seconds / statistics.mean(healthy[-2:]) if seconds else ratio(how, moment)

        turns = [[ratio(*fault) for fault in FAULTS] for _ in range(TURNS)]
    ratios = (f"{statistics.median(found):.2f}×" for found in zip(*turns, strict=True))
    return [name, f"{statistics.median(healthy):.1f} s", *ratios]


def stored_arguments(job: Job, root: Path) -> dict[str, Any]:
    """Of `crossprod`."""
    a = job.left.T if job.by_columns else job.left
    a = gcepc.convert(a, root / "a.zarr")
    arguments = {"a": a if job.by_columns else a.T, "b": job.right, **job.options}
    for name in "b", "mask":
        if arguments.get(name) is not None:
            arguments[name] = gcepc.convert(arguments[name], root / f"{name}.zarr")
    return arguments


def checked(
    job: Job, selection: dict[str, Any], out: Path, **arguments: Any
) -> Callable[[], gcepc.Report]:
    """Gives a function that runs the job, and checks its method and its answer."""
    rows = np.linspace(0, job.left.shape[0] - 1, CHECKED_ROWS).astype(int)
    truth, entries = job.true_rows(rows, selection), set()

    def run() -> gcepc.Report:
        shutil.rmtree(out, ignore_errors=True)
        product = gcepc.crossprod(out=out, **arguments, **selection)
        assert product.report.plan.method == job.method, product.report.plan.method
        np.testing.assert_allclose(as_dense(product[rows]), truth, rtol=1e-6, atol=1e-9)
        entries.add(gcepc.open_matrix(out).nnz)
        assert len(entries) == 1, entries
        return product.report

    return run


def on_two(client: Client, name: str) -> Iterator[list[str]]:
    job, small = JOBS[name](100), JOBS[name](8)
    with folder() as root:
        arguments = stored_arguments(job, root / "full")
        brief = stored_arguments(small, root / "small")
        for title, selection in job.selections.items():
            run = checked(job, selection, root / "c.zarr", **arguments)
            # This loads the job's kernels on a worker that has just been restarted.
            load_kernels = functools.partial(gcepc.crossprod, **brief, **selection, tiles=(2, 2))
            load_kernels()
            healthy, ratios = [run().seconds], {"frozen": list[float](), "killed": list[float]()}
            for how in [*ratios] * TURNS:
                report = None
                while not (report and report.stragglers):
                    report = with_fault(client, run, how, LATE * healthy[-1])
                    load_kernels()
                    healthy.append(run().seconds)
                ratios[how].append(report.seconds / statistics.mean(healthy[-2:]))
            medians = (f"{statistics.median(found):.2f}×" for found in ratios.values())
            yield [name, title, f"{statistics.median(healthy):.1f} s", *medians]


def main() -> None:
    names = named([*CASES, *JOBS], __doc__)
    if chosen := [name for name in names if name in CASES]:
        titles = [f"{how} at {moment:.0%}" for how, moment in FAULTS]
        with cluster(WORKERS) as six:
            print_table(["job", "healthy", *titles], map(functools.partial(compare, six), chosen))
    if chosen := [name for name in names if name in JOBS]:
        titles = [f"{how} at {LATE:.0%}" for how in ("frozen", "killed")]
        with cluster(2) as two:
            rows = (row for name in chosen for row in on_two(two, name))
            print_table(["method", "selection", "healthy", *titles], rows)


if __name__ == "__main__":
    # Otherwise a local cluster closes, after 15 s, the nanny of a worker that it has lost once.
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}):
        main()
