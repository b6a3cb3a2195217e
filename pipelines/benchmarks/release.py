"""This checkout beside an earlier commit, on the jobs that both can do. It needs ../shared/data.

Each has a process and a warm cluster of 2 workers of its own, and writes its own stores. They take
turns, so that both meet the machine in the same state.
"""

from __future__ import annotations

import contextlib
import functools
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import gcepc_dask as gcepc
import real_data
import workloads
from harness import cluster, folder, in_turns, named, print_table, random_csr, timed, written

RELEASE, TURNS, CHECKOUT = "e59a8f0", 5, Path(__file__).parents[2]
Run = Callable[[], float]


def plain(name: str, root: Path) -> Run:
    operands, matmul = workloads.stored(name, root)
    product = gcepc.matmul if matmul else gcepc.crossprod
    return functools.partial(written, root / "c.zarr", product, *operands)


def compared(a: Any, root: Path, **options: Any) -> Run:
    stored = gcepc.convert(a, root / "a.zarr")
    return functools.partial(written, root / "c.zarr", gcepc.crossprod, stored, **options)


def names(root: Path, **options: Any) -> Run:
    return compared(real_data.trigrams(real_data.fund_names()).T, root, top_k=10, **options)


def gram_products(a: Any, root: Path) -> Run:
    operator, x = gcepc.encode(gcepc.convert(a, root / "a.zarr"), gram=True), np.ones(a.shape[1])
    return lambda: timed(lambda: [operator @ x for _ in range(20)])[0]


def verified(root: Path) -> Run:
    plain("hypersparse", root)()
    stores = [root / f"{name}.zarr" for name in "abc"]
    return lambda: timed(lambda: gcepc.verify(*stores))[0]


JOBS: dict[str, Callable[[Path], Run]] = {
    **{
        name + form: functools.partial(plain, name + form)
        for name in workloads.WORKLOADS
        for form in ("", "-matmul")
    },
    "names": names,
    "names-threshold": functools.partial(names, threshold=0.8),
    "github": lambda root: compared(real_data.github_edges(), root),
    "github-cosine": lambda root: compared(
        real_data.github_edges(), root, metric="cosine", top_k=10
    ),
    "covariance": lambda root: compared(
        random_csr(150_000, 2000, 140, 1), root, metric="covariance"
    ),
    "operator-sparse": lambda root: gram_products(random_csr(2_000_000, 2000, 10, 1), root),
    "operator-dense": lambda root: gram_products(workloads.dense(40_000, 1000, 1), root),
    "verify": verified,
}


def serve(source: str) -> None:
    """Run the job that each line of the input names, and print its seconds."""
    assert Path(gcepc.__file__).is_relative_to(source), gcepc.__file__
    with cluster(2), contextlib.ExitStack() as stores:
        current = None
        for name in map(str.strip, sys.stdin):
            if name != current:
                stores.close()
                current, run = name, JOBS[name](stores.enter_context(folder()))
            print(run(), flush=True)


@contextlib.contextmanager
def version(source: Path) -> Iterator[Callable[[str], float]]:
    """Gives a function that times a job, with the code in that folder."""
    paths = os.pathsep.join(map(str, (source, source / "storage", Path(__file__).parent)))
    with subprocess.Popen(
        [sys.executable, "-P", "-c", f"import release; release.serve({str(source)!r})"],
        env=os.environ | {"PYTHONPATH": paths},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:

        def seconds(name: str) -> float:
            print(name, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield seconds


def rows(chosen: list[str], earlier: Path) -> Iterator[list[str]]:
    with version(earlier) as then, version(CHECKOUT) as now:
        for name in chosen:
            runs = {"then": functools.partial(then, name), "now": functools.partial(now, name)}
            before, after = in_turns(runs, TURNS).values()
            yield [name, f"{before:.2f}", f"{after:.2f}", f"{after / before:.2f}×"]


if __name__ == "__main__":
    chosen = named(JOBS, __doc__)
    with folder() as earlier:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=CHECKOUT)
        subprocess.run(["tar", "-x"], input=archive, cwd=earlier, check=True)
        print_table(["job", RELEASE, "this checkout", "time, over it"], rows(chosen, earlier))
