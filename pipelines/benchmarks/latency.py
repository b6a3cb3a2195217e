"""The time of one product with a vector on 8 workers, healthy and while workers are paused.

One worker at a time, chosen at random, is paused for 0.5 s, with 0.5 s between the pauses.
"""

from __future__ import annotations

import contextlib
import os
import random
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from distributed import Client, wait

import gcepc_dask as gcepc
from harness import cluster, folder, meanwhile, print_table, send, timed
from workloads import dense

WORKERS, SHAPE, SECONDS = 8, (12_000, 2000), 12


def held(client: Client) -> int:
    """Bytes on the workers, by Dask's own count."""
    sizes = client.nbytes(summary=False)
    return sum(sizes[key] * len(workers) for key, workers in client.who_has().items())


def times(multiply: Callable[[Any], Any], x: np.ndarray, truth: np.ndarray) -> np.ndarray:
    found, end = [], time.monotonic() + SECONDS
    while time.monotonic() < end:
        seconds, product = timed(lambda: multiply(x))
        np.testing.assert_allclose(product, truth, rtol=1e-9)
        found.append(1000 * seconds)
    return np.array(found)


def main() -> None:
    a, x = dense(*SHAPE, 1), dense(SHAPE[1], 1, 2)[:, 0]
    with folder() as root, cluster(WORKERS, "2GB") as client:
        stored, processes = gcepc.convert(a, root / "a.zarr"), list(client.run(os.getpid).values())

        def pauses(stop: threading.Event) -> None:
            rng = random.Random(0)
            while not stop.wait(0.5):
                send(victim := rng.choice(processes), signal.SIGSTOP)
                stop.wait(0.5)
                send(victim, signal.SIGCONT)

        @contextlib.contextmanager
        def persisted() -> Iterator[tuple[Any, int]]:
            array = stored.to_dask().rechunk((SHAPE[0] // WORKERS, -1)).persist()
            wait(array)
            client.rebalance()
            yield (lambda v: (array @ v).compute()), 1
            client.cancel(array)

        @contextlib.contextmanager
        def encoded(**options: Any) -> Iterator[tuple[Any, int]]:
            with gcepc.encode(stored, **options) as op:
                yield op.dot, 2

        def row(name: str, contender: Any) -> list[str]:
            with contender as (multiply, directions):
                memory = held(client) / directions / a.nbytes
                calm = times(multiply, x, a @ x)
                with meanwhile(pauses, processes):
                    rough = times(multiply, x, a @ x)
            figures = (np.percentile(found, q) for found in (calm, rough) for q in (50, 99))
            return [name, f"{memory:.2f}×", *(f"{ms:.0f} ms" for ms in figures)]

        contenders = {
            "persisted `dask.array`": persisted(),
            "replication, 1 straggler": encoded(scheme=gcepc.Scheme(groups=2)),
            "coded, 1 straggler (the default)": encoded(),
            "replication, 2 stragglers": encoded(scheme=gcepc.Scheme(groups=3)),
            "coded, 2 stragglers": encoded(stragglers=2),
        }
        header = [
            "",
            "memory per direction",
            "healthy median",
            "healthy 99%",
            "paused median",
            "paused 99%",
        ]
        print_table(header, (row(*contender) for contender in contenders.items()))


if __name__ == "__main__":
    main()
