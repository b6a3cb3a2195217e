"""The time of one product with a vector: against memory on 2 workers, and under stalls on 8.

Workers may share cores, so the longest task of a round is given too, in CPU time. It is what the
round would wait for if each worker had a core of its own.
"""

from __future__ import annotations

import argparse
import contextlib
import functools
import os
import random
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import threadpoolctl
from distributed import Client, wait

import gcepc_dask as gcepc
from gcepc_dask.worker import operator_tasks
from harness import cluster, folder, meanwhile, print_table, random_csr, send
from workloads import dense

MATRICES: dict[str, Callable[[], Any]] = {
    "sparse 20,000 × 500": lambda: random_csr(20_000, 500, 10, 1),
    "sparse 4,000,000 × 2,000": lambda: random_csr(4_000_000, 2000, 10, 1),
    "dense 40,000 × 1,000": lambda: dense(40_000, 1000, 1),
}
TURNS = 5
"""Contenders take turns, so that a machine's moods fall on all of them."""

Multiply = Callable[[np.ndarray], np.ndarray]


def clock_tasks(dask_worker: Any) -> None:
    """Have a worker note when each of an operator's tasks began, and its CPU time."""

    def clocked(task: Callable[..., Any], *arguments: Any) -> Any:
        began, used = time.monotonic(), time.thread_time()
        result = task(*arguments)
        dask_worker.clocked.append((began, time.thread_time() - used))
        return result

    dask_worker.clocked = []
    for name in "product", "gram_product":
        setattr(operator_tasks, name, functools.partial(clocked, getattr(operator_tasks, name)))


def longest_task(client: Client, spans: np.ndarray) -> str:
    """The median, over the products that took `spans`, of the longest task of each."""
    noted = client.run(lambda dask_worker: dask_worker.clocked).values()
    began, used = np.array([task for tasks in noted for task in tasks]).reshape(-1, 2).T
    longest = [used[(start <= began) & (began < end)].max(initial=0) for start, end in spans]
    return ms(np.median(longest)) if any(longest) else "–"


def products(multiply: Multiply, x: np.ndarray, truth: np.ndarray, seconds: float) -> np.ndarray:
    """The start and end of each of as many products as fit `seconds`. All are checked."""
    spans, end = [], time.monotonic() + seconds
    while (start := time.monotonic()) < end:
        product = multiply(x)
        spans.append((start, time.monotonic()))
        assert np.abs(product - truth).max() <= 1e-9 * np.abs(truth).max()
    return np.array(spans)


def ms(seconds: Any) -> str:
    return f"{1000 * seconds:.{int(seconds < 0.02)}f} ms"


class Band:
    """An actor that holds some rows, uncoded."""

    def __init__(self, path: str, rows: slice) -> None:
        self.a = gcepc.open_matrix(path).load()[rows].copy()

    def gram(self, x: np.ndarray) -> np.ndarray:
        # It arrives unaligned, which would make the product several times slower.
        return self.a.T @ (self.a @ x.copy())


def against_memory(seconds: float) -> None:
    def row(name: str) -> list[str]:
        a = MATRICES[name]()
        x, half = dense(a.shape[1], 1, 2)[:, 0], a.shape[0] // 2
        stored = gcepc.convert(a, path := str(root / "a.zarr"), overwrite=True)
        actors = [
            client.submit(Band, path, rows, actor=True, workers=[worker]).result()
            for worker, rows in zip(
                client.nthreads(), (slice(half), slice(half, None)), strict=True
            )
        ]
        with gcepc.encode(stored, gram=True) as gram, gcepc.encode(stored) as op:
            contenders: list[tuple[Multiply, np.ndarray]] = [
                (lambda v: a.T @ (a @ v), truth := a.T @ (a @ x)),
                (lambda v: sum(f.result() for f in [actor.gram(v) for actor in actors]), truth),
                (gram.dot, truth),
                (lambda v: op.T @ (op @ v), truth),
                (op.dot, a @ x),
            ]
            turns = [
                [products(multiply, x, right, seconds / TURNS) for multiply, right in contenders]
                for _ in range(TURNS)
            ]
        spans = [np.concatenate(found) for found in zip(*turns, strict=True)]
        memory, bare, ours, *plain = (np.median(np.diff(found)) for found in spans)
        ratios = f"{ours / memory:.2f}×", f"{ours / bare:.2f}×"
        longest = longest_task(client, spans[2])
        return [name, ms(memory), ms(bare), ms(ours), *ratios, longest, *map(ms, plain)]

    with folder() as root, cluster(2) as client:
        # Else Dask sends each call to an actor through the scheduler.
        client.direct_to_workers = True
        client.run(clock_tasks)
        header = "in memory", "actors", "Gram operator", "to memory", "to actors", "longest task"
        print_table(["AᵀA·x", *header, "`op.T @ (op @ x)`", "`op @ x` alone"], map(row, MATRICES))


def under_stalls(seconds: float) -> None:
    """One worker at a time, chosen at random, is paused for 0.5 s of every second."""
    a, x = dense(12_000, 2000, 1), dense(2000, 1, 2)[:, 0]

    def pauses(stop: threading.Event) -> None:
        rng = random.Random(0)
        while not stop.wait(0.5):
            send(victim := rng.choice(processes), signal.SIGSTOP)
            stop.wait(0.5)
            send(victim, signal.SIGCONT)

    @contextlib.contextmanager
    def persisted() -> Iterator[tuple[Multiply, int]]:
        array = stored.to_dask().rechunk((len(a) // len(processes), -1)).persist()
        wait(array)
        client.rebalance()
        yield (lambda v: (array @ v).compute()), 1
        client.cancel(array)

    @contextlib.contextmanager
    def encoded(**options: Any) -> Iterator[tuple[Multiply, int]]:
        with gcepc.encode(stored, **options) as op:
            yield op.dot, len(op.schemes)

    def row(name: str, contender: Any) -> list[str]:
        truth = a.T @ (a @ x) if name.startswith("AᵀA") else a @ x
        with contender as (multiply, directions):
            calm = products(multiply, x, truth, seconds)
            # By Dask's own count.
            sizes = client.nbytes(summary=False)
            held = sum(sizes.get(key, 0) * len(where) for key, where in client.who_has().items())
            with meanwhile(pauses, processes):
                rough = products(multiply, x, truth, seconds)
        figures = (np.percentile(np.diff(found), q) for found in (calm, rough) for q in (50, 99))
        memory = f"{held / directions / a.nbytes:.2f}×" if directions else "1.00×"
        return [name, memory, *map(ms, figures), longest_task(client, calm)]

    with folder() as root, cluster(8, "2GB") as client:
        stored, processes = gcepc.convert(a, root / "a.zarr"), list(client.run(os.getpid).values())
        client.run(clock_tasks)
        contenders = {
            "A·x, persisted `dask.array`": persisted(),
            "A·x, replication, 1 straggler": encoded(scheme=gcepc.Scheme(groups=2)),
            "A·x, coded, 1 straggler (the default)": encoded(),
            "A·x, replication, 2 stragglers": encoded(scheme=gcepc.Scheme(groups=3)),
            "A·x, coded, 2 stragglers": encoded(stragglers=2),
            "AᵀA·x, NumPy in memory": contextlib.nullcontext((lambda v: a.T @ (a @ v), 0)),
            "AᵀA·x, replication, 3 stragglers": encoded(gram=True, scheme=gcepc.Scheme(groups=4)),
            "AᵀA·x, GC-EPC, 3 stragglers": encoded(gram=True, stragglers=3),
        }
        times = (f"{state} {q}" for state in ("healthy", "paused") for q in ("median", "99%"))
        header = ["", "memory per direction", *times, "longest task"]
        print_table(header, (row(*contender) for contender in contenders.items()))


def main() -> None:
    tables = {"memory": against_memory, "stalls": under_stalls}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", nargs="?", choices=tables, help="default: both")
    parser.add_argument("--seconds", type=float, default=5.0, help="of each measurement")
    options = parser.parse_args()
    with threadpoolctl.threadpool_limits(1):
        for name in [options.table] if options.table else tables:
            tables[name](options.seconds)


if __name__ == "__main__":
    main()
