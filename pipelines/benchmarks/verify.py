"""`verify` beside the product that it checks, on one warm cluster of 2 workers."""

from __future__ import annotations

import gcepc_dask as gcepc
from harness import cluster, folder, in_turns, print_table, timed, written
from workloads import chosen, stored


def compare(name: str) -> list[str]:
    with folder() as root:
        (operands, matmul), out = stored(name, root), root / "c.zarr"

        def check() -> None:
            assert gcepc.verify(operands[0], operands[-1], out, matmul=matmul)

        contenders = {
            "product": lambda: written(out, gcepc.matmul if matmul else gcepc.crossprod, *operands),
            "check": lambda: timed(check)[0],
        }
        product, checking = in_turns(contenders, 3).values()
        planned = gcepc.plan(*operands, matmul=matmul).seconds
    figures = f"{product:.2f}", f"{planned:.2f}", f"{checking:.2f}", f"{checking / product:.2f}×"
    return [name, *figures]


if __name__ == "__main__":
    names = chosen(__doc__)
    with cluster(2):
        print_table(["workload", "product", "as planned", "`verify`", "ratio"], map(compare, names))
