"""`gcepc demo`: the smallest scheme in which both codes do work, with one worker frozen."""

from __future__ import annotations

import importlib
import os
import signal
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import norm

from ..api import crossprod
from ..cluster.local import local_cluster, local_resources
from ..cluster.record import Record
from ..cluster.round import PRODUCTS
from ..coding.scheme import Scheme
from ..planning.workload import Requirements


def demo() -> tuple[str, dict[str, Any]]:
    """Run it, and return the account as text and as JSON values."""
    scheme = Scheme(k_p=3, delta_p=2, groups=3)
    rng = np.random.default_rng(0)
    a, b = (sp.random_array((6000, width), density=0.01, rng=rng).tocsr() for width in (900, 700))
    with local_cluster(
        local_resources(Requirements(scheme), scheme.workers, None), Record()
    ) as client:
        processes = client.run(_warm_up)
        frozen = min(processes)
        os.kill(processes[frozen], signal.SIGSTOP)
        product = crossprod(a, b, client=client, scheme=scheme)
    report = product.report
    scale = np.outer(norm(a, axis=0), norm(b, axis=0))
    error = float((np.abs(product.to_numpy() - (a.T @ b).toarray()) / scale).max())
    answers = {
        task["worker"]: divmod(task["slot"], scheme.group_size)
        for task in report.timeline
        if task["stage"] == PRODUCTS and task["outcome"] in ("used", "unused")
    }

    def role(worker: str) -> str:
        if worker in answers:
            return "answered as worker {1} of group {0}".format(*answers[worker])
        return "frozen with SIGSTOP, never answered" if worker == frozen else "was not needed"

    correct = error <= report.bound
    lines = [
        f"A.T @ B for sparse A of {a.shape[0]} × {a.shape[1]} and B of {b.shape[0]} × {b.shape[1]}",
        f"{scheme}: any {scheme.threshold} of {scheme.workers} workers suffice",
        "",
        *(f"  {worker:<24}{role(worker)}" for worker in sorted(processes)),
        "",
        f"Decoded from {len(answers)} responses in {report.seconds:.1f} s.",
        f"Largest error against SciPy: {error:.1e} of the column norms (bound {report.bound:.1e}).",
        "The product is right." if correct else "The product is WRONG.",
    ]
    data = {"frozen": frozen, "answered": sorted(answers), "error": error, "correct": correct}
    return "\n".join(lines), data | {"report": report.to_dict()}


def _warm_up() -> int:
    """Load the kernels, so that the time shown is the product's; return the process id."""
    importlib.import_module("gcepc_dask.kernels.accumulators").compile_common()
    return os.getpid()
