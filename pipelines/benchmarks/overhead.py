"""What a job costs when it has next to no work: for each tile, and to start from the command."""

from __future__ import annotations

import argparse
import functools
import statistics
import subprocess
import sys

import numpy as np
import scipy.io
from distributed import Client, as_completed

import gcepc_dask as gcepc
from harness import cluster, folder, print_table, random_csr, timed
from workloads import dense

SIDE, TURNS = 32, 3
SCRIPT = "import scipy.io as io; a = io.mmread('a.mtx').tocsr(); io.mmwrite('s.mtx', a.T @ a)"


def bare_tasks(client: Client, count: int) -> None:
    """Tasks that do nothing, each sent when its worker has answered the one before."""
    pin, workers = functools.partial(client.submit, str, pure=False), client.nthreads()
    answers = as_completed([pin(w, workers=[w]) for w in workers], with_results=True)
    for done, (_, worker) in enumerate(answers):
        if done + len(workers) < count:
            answers.add(pin(worker, workers=[worker]))


def tiles() -> None:
    a, b = dense(20, 4 * SIDE, 1), dense(20, 4 * SIDE, 2)
    ours, bare = [], []
    with cluster(2) as client:
        for _ in range(TURNS):
            seconds, product = timed(lambda: gcepc.crossprod(a, b, tiles=(SIDE, SIDE)))
            ours.append(seconds / SIDE**2)
            bare.append(timed(lambda: bare_tasks(client, 100))[0] / 100)
        np.testing.assert_allclose(product.to_numpy(), a.T @ b)
    figures = [f"{1000 * statistics.median(found):.1f} ms" for found in (ours, bare)]
    print_table(["", "a tile", "an empty Dask task"], [[f"{SIDE**2:,} tiles, 2 workers", *figures]])


def start() -> None:
    commands = (
        ["-m", "gcepc_dask", "crossprod", "a.mtx", "-o", "c.mtx", "--overwrite"],
        ["-c", SCRIPT],
    )
    with folder() as root:
        scipy.io.mmwrite(root / "a.mtx", random_csr(100, 20, 3, 1))
        run = functools.partial(subprocess.run, cwd=root, check=True, capture_output=True)
        # The first turn fills the caches.
        turns = [
            [timed(functools.partial(run, [sys.executable, *words]))[0] for words in commands]
            for _ in range(2 * TURNS)
        ]
        found, truth = (scipy.io.mmread(root / f"{name}.mtx", spmatrix=False) for name in "cs")
        np.testing.assert_allclose(found.toarray(), truth.toarray())
    ours, script = np.median(turns[1:], axis=0)
    row = "a tiny product", f"{ours:.2f} s", f"{script:.2f} s", f"{ours / script:.1f}×"
    print_table(["", "`gcepc crossprod`", "a SciPy script", "ratio"], [row])


def main() -> None:
    tables = {"tiles": tiles, "start": start}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", choices=tables, help="default: both")
    for name in [table] if (table := parser.parse_args().table) else tables:
        tables[name]()


if __name__ == "__main__":
    main()
