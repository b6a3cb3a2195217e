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
READ = "import scipy.io as io; a = io.mmread('a.mtx').tocsr()"
SCRIPTS = {
    "crossprod": (["a.mtx"], f"{READ}; io.mmwrite('s.mtx', a.T @ a)"),
    "matmul": (["t.mtx", "a.mtx"], f"{READ}; io.mmwrite('s.mtx', io.mmread('t.mtx') @ a)"),
}


def bare_tasks(client: Client, count: int) -> None:
    """Tasks that do nothing, each sent when its worker has answered the one before."""
    pin, workers = functools.partial(client.submit, str, pure=False), client.nthreads()
    answers = as_completed([pin(w, workers=[w]) for w in workers], with_results=True)
    for done, (_, worker) in enumerate(answers):
        if done + len(workers) < count:
            answers.add(pin(worker, workers=[worker]))


def tiles(call: str) -> list[str]:
    a, b = dense(20, 4 * SIDE, 1), dense(20, 4 * SIDE, 2)
    operands = a.T.copy() if call == "matmul" else a, b
    ours, bare = [], []
    with cluster(2) as client:
        for _ in range(TURNS):
            seconds, product = timed(lambda: getattr(gcepc, call)(*operands, tiles=(SIDE, SIDE)))
            ours.append(seconds / SIDE**2)
            bare.append(timed(lambda: bare_tasks(client, 100))[0] / 100)
        np.testing.assert_allclose(product.to_numpy(), a.T @ b)
    return [f"{1000 * statistics.median(found):.1f} ms" for found in (ours, bare)]


def start(call: str) -> list[str]:
    files, script = SCRIPTS[call]
    commands = ["-m", "gcepc_dask", call, *files, "-o", "c.mtx", "--overwrite"], ["-c", script]
    with folder() as root:
        scipy.io.mmwrite(root / "a.mtx", a := random_csr(100, 20, 3, 1))
        scipy.io.mmwrite(root / "t.mtx", a.T)
        run = functools.partial(subprocess.run, cwd=root, check=True, capture_output=True)
        # The first turn fills the caches.
        turns = [
            [timed(functools.partial(run, [sys.executable, *words]))[0] for words in commands]
            for _ in range(2 * TURNS)
        ]
        found, truth = (scipy.io.mmread(root / f"{name}.mtx", spmatrix=False) for name in "cs")
        np.testing.assert_allclose(found.toarray(), truth.toarray())
    ours, theirs = np.median(turns[1:], axis=0)
    return [f"{ours:.2f} s", f"{theirs:.2f} s", f"{ours / theirs:.1f}×"]


def main() -> None:
    tables = {
        "tiles": (tiles, [f"{SIDE**2:,} tiles, 2 workers", "a tile", "an empty Dask task"]),
        "start": (start, ["a tiny product", "the command", "a SciPy script", "ratio"]),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", choices=tables, help="default: both")
    for name in [table] if (table := parser.parse_args().table) else tables:
        measure, header = tables[name]
        print_table(header, ([call, *measure(call)] for call in SCRIPTS))


if __name__ == "__main__":
    main()
