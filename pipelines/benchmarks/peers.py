"""gcepc beside its peers: one warm cluster of 2 workers, from Zarr to Zarr, results checked.

Each peer tries several chunkings once. Its best, and gcepc with default arguments, are then run
in turns, and the median counts.
"""

from __future__ import annotations

import functools
import shutil
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from distributed import Client, wait

import gcepc_dask as gcepc
import rivals
from harness import cluster, folder, print_table, timed, warm_up
from workloads import chosen, operands_of

TURNS = 5
PATIENCE = 120.0
GIVE_UP = 4
"""A peer is out once it has taken this many times as long as the best so far."""

# Bands of rows, panels of A, and panels of B: the best of wider searches, most promising first.
GRIDS = {
    "tall": [(16, 1, 1), (8, 1, 1), (2, 1, 1)],
    "square": [(1, 2, 1), (1, 1, 4), (1, 1, 2), (1, 2, 2)],
    "hypersparse": [(1, 2, 2), (1, 1, 2), (1, 4, 1)],
    "power-law": [(1, 2, 1), (1, 4, 4), (1, 1, 2), (1, 2, 2)],
    "sparse-dense": [(2, 1, 1), (8, 1, 1), (16, 1, 1)],
    "dense": [(1, 2, 1), (2, 1, 1), (1, 2, 2)],
}

Run = Callable[[], float]


class Match:
    """One workload. Each method makes a function that runs once, checks, and gives seconds."""

    def __init__(self, client: Client, root: Path, a: Any, b: Any, matmul: bool) -> None:
        self.client, self.root, self.a, self.b, self.matmul = client, root, a, b, matmul
        self.right, self.out = a if b is None else b, root / "c.zarr"
        self.x = np.random.default_rng(0).random(self.right.shape[1])
        self.limit = PATIENCE
        self.truth = (a if matmul else a.T) @ (self.right @ self.x)

    def _checked(self, work: Callable[[], Any], probe: Callable[[], Any]) -> float:
        shutil.rmtree(self.out, ignore_errors=True)
        seconds = timed(work)[0]
        np.testing.assert_allclose(probe(), self.truth, rtol=1e-9)
        return seconds

    def ours(self) -> Run:
        a = gcepc.convert(self.a, self.root / "a.zarr").location
        b = None if self.b is None else gcepc.convert(self.b, self.root / "b.zarr").location

        def probe() -> Any:
            product = gcepc.open_matrix(self.out)
            return (product.to_scipy() if product.sparse else product.to_numpy()) @ self.x

        multiply = gcepc.matmul if self.matmul else gcepc.crossprod
        work = functools.partial(multiply, str(a), b and str(b), out=self.out)
        return functools.partial(self._checked, work, probe)

    def rival(self, name: str, bands: int, m: int, n: int) -> Run:
        a = rivals.Chunked.write(self.root / f"a{bands}.{m}", self.a, bands, m, self.matmul)
        b_name = f"{'a' if self.b is None else 'b'}{bands}.{n}"
        b = rivals.Chunked.write(self.root / b_name, self.right, bands, n)

        def work() -> None:
            futures = self.client.compute(rivals.RIVALS[name](a, b, self.out))
            wait(futures, timeout=self.limit)
            self.client.gather(futures)

        return functools.partial(
            self._checked, work, lambda: rivals.times_vector(self.out, a, b, self.x)
        )

    def cubed(self, bands: int, m: int, n: int) -> Run:
        grid = (m, bands) if self.matmul else (bands, m)
        a = rivals.plain_array(self.root / f"ca{bands}.{m}", self.a, *grid)
        b = rivals.plain_array(self.root / f"cb{bands}.{n}", self.right, bands, n)
        work = functools.partial(rivals.cubed_product, self.client, a, b, self.out, self.matmul)
        return functools.partial(
            self._checked, work, lambda: zarr.open(self.out, mode="r")[:] @ self.x
        )


def warm_up_all(client: Client) -> None:
    """Have every worker compile our kernels, and those of `sparse`."""
    warm_up(client)
    client.run(rivals.warm_up)


def best_run(match: Match, make: Callable[..., Run], grids: list[tuple[int, int, int]]) -> Any:
    """The seconds and the run of a peer's best chunking; None if none finishes in time."""
    found = []
    for grid in grids:
        run = make(*grid)
        try:
            found.append((run(), run))
            match.limit = min(match.limit, max(5, GIVE_UP * found[-1][0]))
        except TimeoutError:
            # Its tasks cannot be stopped, and would slow whatever ran next.
            match.client.restart()
            warm_up_all(match.client)
            break
    return min(found, key=lambda pair: pair[0], default=None)


def compare(client: Client, name: str) -> list[str]:
    (a, b, matmul), kind = operands_of(name), name.removesuffix("-matmul")
    # A matmul's rivals may also cut only the rows of A, which needs no sums.
    grids = [(1, 2, 1)] * (matmul and (1, 2, 1) not in GRIDS[kind]) + GRIDS[kind]
    in_memory = timed(lambda: (a if matmul else a.T) @ (a if b is None else b))[0]
    with folder() as root:
        match = Match(client, root, a, b, matmul)
        makers = {peer: functools.partial(match.rival, peer) for peer in rivals.RIVALS}
        if kind == "dense":
            makers["Cubed"] = match.cubed
        tried = {peer: best_run(match, make, grids) for peer, make in makers.items()}
        fastest = min(found[0] for found in tried.values() if found)
        gave_up, match.limit = match.limit, PATIENCE
        # A peer that is far behind keeps the time of its one run.
        seconds = {peer: [found[0]] for peer, found in tried.items() if found}
        runs = {p: found[1] for p, found in tried.items() if found and found[0] < 2 * fastest}
        runs["gcepc"] = match.ours()
        for peer, run in runs.items():
            run()
            seconds[peer] = []
        for _ in range(TURNS):
            for peer, run in runs.items():
                seconds[peer].append(run())
    medians = {peer: statistics.median(times) for peer, times in seconds.items()}
    ours = medians.pop("gcepc")
    cells = [
        f"{medians[p]:.2f}" if p in medians else f"over {gave_up:.0f}" if p in tried else ""
        for p in PEERS
    ]
    return [
        name,
        f"{ours:.2f}",
        *cells,
        f"{in_memory:.2f}",
        f"**{min(medians.values()) / ours:.1f}×**",
    ]


PEERS = [*rivals.RIVALS, "Cubed"]

if __name__ == "__main__":
    names = chosen(__doc__)
    with cluster(2) as client:
        warm_up_all(client)
        header = ["workload", "gcepc", *PEERS, "SciPy or NumPy in memory", "over the fastest peer"]
        print_table(header, (compare(client, name) for name in names))
