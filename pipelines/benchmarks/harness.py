"""What the benchmarks share: a cluster, clocks, a memory gauge, faults, and a table."""

from __future__ import annotations

import argparse
import contextlib
import logging
import os
import shutil
import signal
import statistics
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from distributed import Client, LocalCluster

import gcepc_dask as gcepc


@contextlib.contextmanager
def cluster(workers: int, memory: str = "8GB") -> Iterator[Client]:
    """Single-threaded worker processes on loopback, with Dask's default settings."""
    with (
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=memory,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
        ) as local,
        Client(local) as client,
    ):
        warm_up(client)
        yield client


def warm_up(client: Client) -> None:
    """Load the kernels on every worker."""
    a, tiles = random_csr(2000, 100, 20, 0), (3 * len(client.nthreads()), 1)
    for left, right in (a, None), (a[:20], a[:20, :50]), (a, a.toarray()[:, :2]):
        gcepc.crossprod(left, right, client=client, tiles=None if right is None else tiles)


@contextlib.contextmanager
def folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="gcepc-benchmark-") as name:
        yield Path(name)


def random_csr(rows: int, cols: int, per_row: float, seed: int) -> sp.csr_array:
    """Entries at uniformly random places."""
    rng = np.random.default_rng(seed)
    offsets = np.concatenate([[0], np.cumsum(rng.poisson(per_row, rows))]).astype(np.int32)
    arrays = rng.random(offsets[-1]), rng.integers(cols, size=offsets[-1], dtype=np.int32), offsets
    matrix = sp.csr_array(arrays, shape=(rows, cols))
    matrix.sum_duplicates()
    return matrix


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def reset_peak() -> None:
    """Make Linux count this process's peak resident memory from now."""
    Path("/proc/self/clear_refs").write_text("5")


def peak() -> int:
    """This process's peak resident memory, in bytes, as the kernel recorded it."""
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.partition("VmHWM:")[2].split()[0])


def worker_peak(client: Client, work: Callable[[], Any]) -> tuple[int, Any]:
    """The highest resident memory of any worker during `work`, and its result."""
    client.run(reset_peak)
    result = work()
    return max(client.run(peak).values()), result


def send(process: int, number: signal.Signals) -> None:
    with contextlib.suppress(ProcessLookupError):
        os.kill(process, number)


@contextlib.contextmanager
def meanwhile(fault: Callable[[threading.Event], None], processes: Iterable[int]) -> Iterator[None]:
    """Run `fault(stop)` in a thread during the block, and thaw `processes` afterwards."""
    stop = threading.Event()
    thread = threading.Thread(target=fault, args=(stop,))
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
        for process in processes:
            send(process, signal.SIGCONT)


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """As Markdown, each row as soon as it is known."""
    print("\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|", flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def in_turns(contenders: Mapping[str, Callable[[], float]], turns: int) -> dict[str, float]:
    """The median of the seconds that each gives, after a first turn that does not count."""
    found = [{name: run() for name, run in contenders.items()} for _ in range(turns + 1)]
    return {name: statistics.median(turn[name] for turn in found[1:]) for name in contenders}


def written(out: Path, product: Callable[..., Any], *operands: Any, **options: Any) -> float:
    """The seconds that a product takes to a fresh `out`."""
    shutil.rmtree(out, ignore_errors=True)
    return timed(lambda: product(*operands, out=out, **options))[0]


def named(choices: Iterable[str], description: str | None) -> list[str]:
    """Those of `choices` that the command line names; by default all."""
    known, parser = list(choices), argparse.ArgumentParser(description=description)
    parser.add_argument("names", nargs="*", metavar="CASE", help=", ".join(known))
    names = parser.parse_args().names
    if unknown := set(names) - set(known):
        parser.error(f"no such case: {', '.join(unknown)}")
    return names or known
