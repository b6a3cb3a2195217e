"""The planner's choice beside a sweep of schemes and tilings, and its memory beside the peak.

Also the small costs: a small product on a warm cluster, planning for 1,000 workers, and --help.
"""

from __future__ import annotations

import contextlib
import functools
import shutil
import statistics
import subprocess
import sys
from typing import Any

from distributed import Client

import gcepc_dask as gcepc
from gcepc_dask import Scheme
from harness import cluster, folder, print_table, random_csr, timed, worker_peak
from workloads import chosen, stored

SCHEMES = [
    Scheme(groups=1),
    Scheme(k_p=2, groups=1),
    Scheme(k_a=2, groups=3),
    Scheme(k_p=2, delta_p=2, groups=4),
]
TILES = [(1, 1), (2, 1), (1, 2), (2, 2), (4, 1), (4, 4)]
FINALISTS, TURNS = 2, 3


def sweep(name: str) -> list[str]:
    # A fresh cluster, so that its memory holds nothing of another workload.
    with folder() as root, cluster(2) as client:
        operands, matmul = stored(name, root)
        multiply = gcepc.matmul if matmul else gcepc.crossprod

        def run(options: dict[str, Any]) -> tuple[float, gcepc.Product]:
            shutil.rmtree(root / "c.zarr", ignore_errors=True)
            return timed(lambda: multiply(*operands, out=root / "c.zarr", **options))

        measured, (_, product) = worker_peak(client, lambda: run({}))
        assert gcepc.verify(operands[0], operands[-1], product, matmul=matmul)
        plan = product.report.plan
        field = [{"scheme": scheme, "share_workers": True} for scheme in SCHEMES]
        field += [{"tiles": tiles} for tiles in TILES]
        heats = []
        for options in field:
            with contextlib.suppress(gcepc.BudgetError):
                heats.append((run(options)[0], options))
        finalists = [{}, *(options for _, options in sorted(heats, key=lambda h: h[0])[:FINALISTS])]
        turns = [[run(options)[0] for options in finalists] for _ in range(TURNS)]
        seconds = [statistics.median(times) for times in zip(*turns, strict=True)]
        mixing = min(t for t, o in heats if "scheme" in o and o["scheme"].weight_a > 1)
    return [
        name,
        f"{plan.tiles[0]} × {plan.tiles[1]} × {plan.bands}",
        f"{seconds[0] / min(seconds):.2f}×",
        f"{mixing / min(seconds):.1f}×",
        f"{measured / 1e6:.0f} of {plan.memory / 1e6:.0f} MB",
    ]


def small_costs(client: Client) -> list[list[str]]:
    a = random_csr(1000, 200, 10, 0)
    command = [sys.executable, "-m", "gcepc_dask", "--help"]
    works = {
        "AᵀA of 1,000 × 200 from memory, on a warm cluster": functools.partial(
            gcepc.crossprod, a, client=client
        ),
        "`gcepc --help`": functools.partial(
            subprocess.run, command, check=True, capture_output=True
        ),
    }
    with folder() as root:
        for name in "tall", "hypersparse", "power-law":
            works[f"planning {name} for 1,000 workers"] = functools.partial(
                gcepc.plan, *stored(name, root / name)[0], workers=1000, memory="8GB"
            )
        return [
            [name, f"{statistics.median(timed(work)[0] for _ in range(11)):.2f} s"]
            for name, work in works.items()
        ]


if __name__ == "__main__":
    header = [
        *("workload", "tiles × bands", "the choice, over the best", "mixing, over the best"),
        "peak of planned memory",
    ]
    print_table(header, map(sweep, chosen(__doc__)))
    with cluster(2) as warm:
        print_table(["small cost", "median of 11"], small_costs(warm))
