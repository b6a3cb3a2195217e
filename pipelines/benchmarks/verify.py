"""`verify` beside the product that it checks, on one warm cluster of 2 workers."""

from __future__ import annotations

import gcepc_dask as gcepc
from harness import cluster, folder, print_table, timed
from workloads import WORKLOADS, chosen


def compare(name: str) -> list[str]:
    with folder() as root:
        operands = zip("ab", WORKLOADS[name](), strict=True)
        stored = [gcepc.convert(x, root / f"{n}.zarr") for n, x in operands if x is not None]
        products, checks = [], []
        for turn in range(2):
            seconds, c = timed(lambda turn=turn: gcepc.crossprod(*stored, out=root / f"c{turn}"))
            products.append(seconds)
            seconds, right = timed(lambda c=c: gcepc.verify(stored[0], stored[-1], c))
            checks.append(seconds)
            assert right
    product, check = min(products), min(checks)
    return [name, f"{product:.2f}", f"{check:.2f}", f"{check / product:.2f}×"]


if __name__ == "__main__":
    names = chosen(__doc__)
    with cluster(2):
        print_table(["workload", "product", "`verify`", "ratio"], map(compare, names))
