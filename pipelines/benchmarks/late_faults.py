"""A worker of six that is frozen, killed, or killed and restarted, early or late in a job.

Each faulty run stands between two healthy ones, and is timed against their mean.
"""

from __future__ import annotations

import functools
import os
import signal
import statistics
import threading
from collections.abc import Callable
from typing import Any

import dask
import numpy as np
import psutil
from distributed import Client

import gcepc_dask as gcepc
from harness import cluster, folder, meanwhile, named, print_table, send, warm_up, written
from workloads import dense, uniform

WORKERS, TURNS = 6, 3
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
            victim, struck = min(client.run(os.getpid).values()), []
            fault = functools.partial(strike, victim, how, moment * healthy[-1], struck)
            with meanwhile(fault, struck):
                seconds = run()
            np.testing.assert_allclose(gcepc.open_matrix(out).to_numpy() @ x, truth, rtol=1e-9)
            if struck and how != "frozen":
                client.wait_for_workers(WORKERS)
                warm_up(client)
            healthy.append(run())
            # A run that ended before its fault says nothing.
            return seconds / statistics.mean(healthy[-2:]) if struck else ratio(how, moment)

        turns = [[ratio(*fault) for fault in FAULTS] for _ in range(TURNS)]
    ratios = (f"{statistics.median(found):.2f}×" for found in zip(*turns, strict=True))
    return [name, f"{statistics.median(healthy):.1f} s", *ratios]


if __name__ == "__main__":
    names = named(CASES, __doc__)
    titles = [f"{how} at {moment:.0%}" for how, moment in FAULTS]
    # Otherwise a local cluster closes, after 15 s, the nanny of a worker that it has lost once.
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}), cluster(WORKERS) as six:
        print_table(["job", "healthy", *titles], map(functools.partial(compare, six), names))
