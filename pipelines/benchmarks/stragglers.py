"""One job on 8 workers: healthy, with one frozen, and with one that runs a tenth of the time.

Each fault begins a second into the job. `dask.array` gets the same job under the same faults.
"""

from __future__ import annotations

import functools
import os
import shutil
import signal
import statistics
import sys
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from distributed import wait

import gcepc_dask as gcepc
import rivals
from harness import cluster, folder, meanwhile, named, print_table, send, timed
from workloads import dense

ROWS, COLS, TURNS = 11_000, 6144, 3
GIVE_UP = 3
"""A run is stopped at this many times its healthy time."""


def healthy(process: int, stop: threading.Event) -> None:
    stop.wait()


def frozen(process: int, stop: threading.Event) -> None:
    if not stop.wait(1):
        send(process, signal.SIGSTOP)


def crawling(process: int, stop: threading.Event) -> None:
    stop.wait(1)
    while not stop.is_set():
        send(process, signal.SIGSTOP)
        stop.wait(0.9)
        send(process, signal.SIGCONT)
        stop.wait(0.1)


def compare(name: str) -> None:
    a, b = dense(ROWS, COLS, 1), dense(ROWS, COLS, 2)
    x = np.ones(COLS)
    truth = a.T @ (b @ x)
    matmul = name == "matmul"
    a = a.T.copy() if matmul else a
    with folder() as root, cluster(8, "2500MB") as client:
        stored = [gcepc.convert(matrix, root / f"{n}.zarr") for n, matrix in (("a", a), ("b", b))]
        chunked = [
            rivals.Chunked.write(root / "a", a, 4, 4, matmul),
            rivals.Chunked.write(root / "b", b, 4, 4),
        ]
        out, victim = root / "c.zarr", min(client.run(os.getpid).values())
        del a, b

        def ours(**options: Any) -> Callable[[], Any]:
            product = getattr(gcepc, name)(*stored, out=out, **options)
            return lambda: product.to_numpy() @ x

        def theirs(limit: float | None = None) -> Callable[[], Any]:
            futures = client.compute(rivals.dot_on_scipy(*chunked, out))
            try:
                wait(futures, timeout=limit)
            finally:
                client.cancel(futures)
            return lambda: rivals.times_vector(out, *chunked, x)

        def run(job: Callable[[], Any], fault: Callable[[int, threading.Event], None]) -> float:
            shutil.rmtree(out, ignore_errors=True)
            try:
                with meanwhile(functools.partial(fault, victim), [victim]):
                    seconds, probe = timed(job)
                np.testing.assert_allclose(probe(), truth, rtol=1e-9)
            except TimeoutError:
                seconds = np.inf
            # Let whatever the run left on the workers end before the next begins.
            wait([client.submit(os.getpid, workers=w, pure=False) for w in client.nthreads()])
            print(f"{fault.__name__}: {seconds:.1f} s", file=sys.stderr, flush=True)
            return seconds

        faults = healthy, frozen, crawling
        cases = [(functools.partial(ours, stragglers=0), healthy), *((ours, f) for f in faults)]
        turns = [[run(*case) for case in cases] for _ in range(TURNS)]
        bare, *mine = (statistics.median(times) for times in zip(*turns, strict=True))
        base = run(theirs, healthy)
        limited = functools.partial(theirs, GIVE_UP * base)
        crawl = run(limited, crawling)
        others = [base, run(limited, frozen), crawl]

    def cells(times: list[float]) -> list[str]:
        stopped = f"unfinished at {GIVE_UP}×"
        return [f"{t:.1f} s ({t / times[0]:.2f}×)" if np.isfinite(t) else stopped for t in times]

    header = [name, "healthy", "one frozen", "one running a tenth of the time"]
    print_table(header, [["gcepc", *cells(mine)], ["`dask.array`", *cells(others)]])
    print(f"\nHealthy, stragglers=1 takes {mine[0] / bare:.2f}× the time of stragglers=0.")


if __name__ == "__main__":
    for chosen in named(["crossprod", "matmul"], __doc__):
        compare(chosen)
