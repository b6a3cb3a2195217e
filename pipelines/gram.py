"""Compute and check the Gram matrix AᵀA of a matrix larger than memory.

    python pipelines/gram.py a.zarr gram.zarr --memory 1GB --report report.html

No worker takes more than --memory, and neither A nor its Gram matrix is ever loaded whole. Running
the job again after an interruption resumes it. It exits with 1 if the check fails.
"""

import argparse
import contextlib
import sys

from distributed import Client

import gcepc_dask as gcepc


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("matrix")
    parser.add_argument("out", help="a Zarr store")
    parser.add_argument("--memory", help="for each worker (default: 70%% of its limit)")
    parser.add_argument("--stragglers", type=int, help="workers that may stall (default 1)")
    parser.add_argument("--report", help="where to save the report, as .html or .json")
    parser.add_argument("--scheduler", help="default: a local cluster")
    options = parser.parse_args()

    a = gcepc.open_matrix(options.matrix)
    with Client(options.scheduler) if options.scheduler else contextlib.nullcontext():
        # A job that cannot fit is refused here, before anything is written.
        plan = gcepc.plan(a, out=options.out, memory=options.memory, stragglers=options.stragglers)
        print(a, plan, sep="\n", flush=True)
        gram = plan.run()
        print(gram, gram.report, sep="\n", flush=True)
        if options.report:
            gram.report.save(options.report)
        if not gcepc.verify(a, None, gram):
            sys.exit("The check failed: this is not the Gram matrix.")
    print("The check passed.")


if __name__ == "__main__":
    main()
