"""A fault campaign: many random jobs on real workers, which are frozen and killed at random.

They are `crossprod` and `matmul`, with and without metrics and selections. Every answer is compared
with NumPy's. A job that takes longer than the limit counts as a hang. Most jobs are small, and a
tenth have tasks that are long enough to be divided among the workers that are left.
"""

from __future__ import annotations

import argparse
import collections
import contextlib
import faulthandler
import functools
import logging
import math
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import dask
import numpy as np
import scipy.sparse as sp
from distributed import Client, LocalCluster

import gcepc_dask as gcepc
from gcepc_dask import Scheme

WORKERS, HANG_SECONDS = 5, 120
SCHEMES = [
    *[None] * 3,
    Scheme(k_p=2, groups=2),
    Scheme(k_a=2, k_b=2, groups=5),
    Scheme(k_p=2, delta_p=2, groups=5),
    Scheme(k_p=3, delta_p=2, groups=3),
    Scheme(k_p=4, delta_p=2, groups=4, decode="groups"),
]


def send(process: int, number: signal.Signals) -> None:
    with contextlib.suppress(ProcessLookupError):
        os.kill(process, number)


def faults(
    rng: np.random.Generator, processes: list[int], span: float
) -> list[tuple[float, int, Any]]:
    """Times, processes and signals. At least one worker is spared."""
    events = []
    for process in rng.choice(processes, rng.integers(1, len(processes)), replace=False).tolist():
        start, kind = (
            rng.uniform(0, span),
            rng.choice(["freeze", "pause", "kill"], p=[0.5, 0.35, 0.15]),
        )
        events.append((start, process, signal.SIGKILL if kind == "kill" else signal.SIGSTOP))
        if kind == "pause":
            events.append((start + rng.uniform(0, span), process, signal.SIGCONT))
    return sorted(events)


class Workers:
    """Worker processes that are replaced between jobs, so that a job's dead stay dead."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._processes: list[subprocess.Popen[bytes]] = []

    def replenish(self) -> list[int]:
        """The ids of a full set of running workers."""
        for process in self._processes:
            if process.poll() not in (None, -signal.SIGKILL):
                raise RuntimeError(f"A worker exited by itself, with {process.returncode}.")
        self._processes = [process for process in self._processes if process.returncode is None]
        command = [sys.executable, "-m", "distributed.cli.dask_worker", "--no-nanny"]
        command += ["--nthreads", "1", "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
        quiet = {**os.environ, "DASK_LOGGING__DISTRIBUTED": "critical"}
        while len(self._processes) < WORKERS:
            started = subprocess.Popen([*command, self._client.scheduler.address], env=quiet)
            self._processes.append(started)
        ids = {process.pid for process in self._processes}
        deadline = time.monotonic() + HANG_SECONDS
        while set(self._client.run(load_kernels, on_error="ignore").values()) != ids:
            if time.monotonic() > deadline:
                raise RuntimeError("The workers did not start.")
            time.sleep(0.1)
        return sorted(ids)

    def wait_for_the_killed(self, killed: list[int]) -> None:
        for process in self._processes:
            if process.pid in killed:
                process.wait()

    def close(self) -> None:
        for process in self._processes:
            process.kill()
            process.wait()


def question(rng: np.random.Generator) -> dict[str, Any]:
    metric = str(rng.choice(["dot", "dot", "cosine", "jaccard", "covariance", "correlation"]))
    selections = [{}, {}, {"top_k": 5}, {"threshold": 0.02}, {"top_k": 3, "diagonal": False}]
    return {"metric": metric, **selections[rng.integers(len(selections))]}


def truth_of(a: np.ndarray, b: np.ndarray, metric: str) -> tuple[np.ndarray, Any]:
    """The whole answer, and what its error bound is relative to."""
    if metric == "jaccard":
        both = (a != 0).T.astype(float) @ (b != 0)
        return both / np.maximum(1, np.add.outer((a != 0).sum(0), (b != 0).sum(0)) - both), 1
    if metric in ("covariance", "correlation"):
        a, b = ((x - x.mean(axis=0)) / (len(x) - 1) ** 0.5 for x in (a, b))
    norms = np.outer(np.linalg.norm(a, axis=0), np.linalg.norm(b, axis=0))
    if metric in ("dot", "covariance"):
        return a.T @ b, norms
    return np.divide(a.T @ b, norms, out=np.zeros_like(norms), where=norms > 0), 1


class Job(NamedTuple):
    matmul: bool
    operands: tuple[Any, Any]
    options: dict[str, Any]
    truth: Callable[[str], tuple[np.ndarray, Any]]
    """For a metric."""
    span: float
    """The seconds within which faults begin."""


def small_job(rng: np.random.Generator) -> Job:
    rows, scheme = rng.integers(200, 3000), SCHEMES[rng.integers(len(SCHEMES))]
    a, b = (
        sp.random_array((rows, n), density=0.05, rng=rng).tocsr() for n in rng.integers(20, 300, 2)
    )
    b = a if rng.random() < 0.3 else b
    left = a.toarray() if rng.random() < 0.3 else a
    if matmul := rng.random() < 0.4:
        left = left.T.tocsr() if sp.issparse(left) else left.T.copy()
    truth = functools.partial(truth_of, a.toarray(), b.toarray())
    return Job(
        matmul, (left, b), {"scheme": scheme, "tiles": (4, 2)}, truth, 0.6 if scheme else 0.15
    )


def long_jobs(rng: np.random.Generator, root: Path) -> list[Job]:
    """One product as a `crossprod` and as a `matmul`, from stores."""
    a, b = (sp.random_array((60_000, 600), density=0.3, rng=rng).tocsr() for _ in "ab")
    *lefts, right = (gcepc.convert(x, root / str(i)) for i, x in enumerate([a, a.T.tocsr(), b]))
    truth = functools.cache(functools.partial(truth_of, a.toarray(), b.toarray()))
    return [Job(left is lefts[1], (left, right), {}, truth, 1.0) for left in lefts]


def is_right(product: gcepc.Product, job: Job, asked: dict[str, Any]) -> bool:
    """Entries within the bound of a cut may fall either way."""
    found, (truth, scale) = product.to_numpy(), job.truth(asked["metric"])
    # NumPy's own rounding is allowed for too.
    allowed = 2 * max(product.report.bound, 1e-14) * scale
    if asked.keys() == {"metric"}:
        return bool((abs(found - truth) <= allowed).all())
    ranks = np.where(truth == 0, -np.inf, truth)
    if not asked.get("diagonal", True):
        np.fill_diagonal(ranks, -np.inf)
    k, kept = asked.get("top_k"), found != 0
    cut = np.sort(ranks, axis=1)[:, [-k]] if k else asked["threshold"]
    slack = 2 * np.max(allowed)
    counts = not k or (kept.sum(axis=1) == np.minimum(k, np.isfinite(ranks).sum(axis=1))).all()
    chosen = (ranks >= cut - slack)[kept].all() and kept[ranks > cut + slack].all()
    return bool(counts and chosen and (abs(found - truth) <= allowed)[kept].all())


def was_divided(report: gcepc.Report) -> bool:
    """Whether the product had more rounds than its plan."""
    rounds = {task["round"] for task in report.timeline if task["stage"] == "product"}
    return len(rounds) > math.prod(report.plan.tiles) * report.plan.bands


def run(
    job: Job, workers: Workers, rng: np.random.Generator, tally: collections.Counter[str]
) -> None:
    call, asked = gcepc.matmul if job.matmul else gcepc.crossprod, question(rng)
    processes, over = workers.replenish(), threading.Event()
    schedule = faults(rng, processes, job.span)
    sent: dict[signal.Signals, list[int]] = collections.defaultdict(list)

    def strike() -> None:
        began = time.monotonic()
        for when, process, number in schedule:
            if over.wait(when - (time.monotonic() - began)):
                return
            send(process, number)
            sent[number].append(process)

    thread = threading.Thread(target=strike)
    thread.start()
    faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)
    try:
        product = call(*job.operands, share_workers=True, **job.options, **asked)
    finally:
        faulthandler.cancel_dump_traceback_later()
        over.set()
        thread.join()
        for process in processes:
            send(process, signal.SIGCONT)
    workers.wait_for_the_killed(sent[signal.SIGKILL])
    freezes, kills = len(sent[signal.SIGSTOP]), len(sent[signal.SIGKILL])
    tally.update(jobs=1, freezes=freezes, kills=kills, struck=bool(freezes + kills))
    tally["beyond"] += freezes + kills > product.report.tolerance
    tally.update(
        matmul=int(job.matmul), metric=int(asked["metric"] != "dot"), selects=int(len(asked) > 1)
    )
    tally["divided"] += was_divided(product.report)
    tally["wrong"] += not is_right(product, job, asked)
    tally["longest"] = max(tally["longest"], math.ceil(product.report.seconds))


def load_kernels() -> int:
    """Import what a job needs, so that faults fall on its work; return the process id."""
    __import__("gcepc_dask.methods")
    return os.getpid()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=500, help="how many must meet a fault")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rng = np.random.default_rng(options.seed)
    tally: collections.Counter[str] = collections.Counter()
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": logging.CRITICAL,
    }
    with (
        dask.config.set({"gcepc.patience": "0.5s"}),
        LocalCluster(n_workers=0, **local) as cluster,
        Client(cluster) as client,
        contextlib.closing(Workers(client)) as workers,
        tempfile.TemporaryDirectory() as root,
    ):
        long = long_jobs(rng, Path(root))
        while tally["struck"] < options.jobs:
            run(
                long[rng.integers(2)] if rng.random() < 0.1 else small_job(rng), workers, rng, tally
            )
    print(
        f"{tally['jobs']} jobs: {tally['matmul']} of matmul, {tally['metric']} with a metric and "
        f"{tally['selects']} with a selection.\n"
        f"{tally['struck']} met a fault, {tally['beyond']} of them more than "
        f"their code tolerates: {tally['freezes']} freezes and {tally['kills']} kills.\n"
        f"In {tally['divided']}, a task was divided.\n"
        f"{tally['wrong']} wrong products, no hang; every job took under {tally['longest']} s."
    )
    return bool(tally["wrong"])


if __name__ == "__main__":
    sys.exit(main())
