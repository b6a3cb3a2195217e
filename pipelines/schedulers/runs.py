"""What is run on the head. Each run raises `Failed`, or prints what it saw."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from machines import LOCAL, LOGS, SHARED, run, wait_for

import gcepc_dask as gcepc

ROOT = Path(__file__).resolve().parents[2]
A, C, REPORT = SHARED / "a.zarr", SHARED / "c.zarr", SHARED / "report.json"

_BLOCK_ROWS, _COLUMNS = 2000, 3000
_TOO_SOON = "The job ended too soon for that. Give it more --rows."


class Failed(Exception):
    pass


def require(condition, complaint):
    if not condition:
        raise Failed(complaint)


def write_operand(rows):
    """Returns SciPy's product, which is quick since the rows are multiples of one block."""
    rng = np.random.default_rng(0)
    block = sp.random_array((_BLOCK_ROWS, _COLUMNS), density=0.06, rng=rng, format="csr")
    block.data = np.ceil(9 * block.data)
    block, factors = block.astype(np.int64), range(1, 2 + (rows - 1) // _BLOCK_ROWS)
    gcepc.convert(sp.vstack([factor * block for factor in factors], format="csr"), A)
    return (block.T @ block).toarray() * sum(factor**2 for factor in factors)


def check(expected, what, out=C):
    require(np.array_equal(gcepc.open_matrix(out).to_numpy(), expected), f"{what}: WRONG product.")
    require(not (out / "work").exists(), f"{what}: the job left its work folder, or its lock.")
    shutil.rmtree(out)
    print(f"{what}. The product equals SciPy's.", flush=True)


def example(heading):
    """The first block of code under a heading of the manual."""
    page = (ROOT / "docs/clusters.md").read_text()
    return re.search(rf"^#+ {heading}\n.*?^```\w+\n(.*?)^```", page, re.DOTALL | re.MULTILINE)[1]


def launch(name, *command):
    with open(LOGS / f"{name}.log", "w") as log:
        return subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)


def over_ssh(expected):
    """The example, and then on its cluster a job whose files the nodes cannot see."""
    from distributed import Client

    require(not launch("ssh", "bash", "-e", "-c", example("SSH")).wait(), "The example failed.")
    check(expected, "SSH: the example ran")
    shutil.copytree(A, LOCAL / "a.zarr")
    with Client(scheduler_file=SHARED / "dask.json") as client:
        product = gcepc.crossprod(
            LOCAL / "a.zarr", out=LOCAL / "c.zarr", scratch=SHARED / "scratch"
        )
        client.shutdown()
    require(product.report.plan.staged == ("a", "out"), "The files were not staged.")
    check(expected, "SSH: files on the head alone were staged", LOCAL / "c.zarr")


def jobs():
    return run("squeue", "--noheader", "--format", "%i").split()


def cancel_a_worker(expected):
    code = f"{example('SLURM')}\nproduct.report.save({str(REPORT)!r})"
    client = launch("jobqueue", sys.executable, "-c", code)
    wait_for("the product", lambda: any(C.glob("work/*/job.json")) or client.poll() is not None)
    require(client.poll() is None, "The example ended before its product began.")
    run("scancel", cancelled := jobs()[0])
    require(not client.wait(), "The example failed.")
    report = json.loads(REPORT.read_text())
    require("lost" in report["stragglers"].values(), f"No worker was lost. {_TOO_SOON}")
    wait_for("the workers' jobs to end", lambda: not jobs())
    check(expected, f"SLURMCluster: job {cancelled} of {report['plan']['workers']} was cancelled")


def preempt_the_command(expected):
    def field(name):
        return re.search(rf"\b{name}=(\S+)", run("scontrol", "show", "job", job))[1]

    def has_ended():
        return field("JobState") in ("COMPLETED", "FAILED")

    def recorded():
        return len(list(C.glob("work/*/done/*")))

    cpus, memory = 2, 2 * 2**30
    sbatch = "sbatch", "--parsable"
    # A job as brief as this would run on threads, unless it asks for workers.
    flags = "--min-workers", 2, "--tiles", "12,12", "--report", REPORT
    script = ROOT / "pipelines/crossprod.sbatch", A, C, *flags
    job = run(*sbatch, "-w", "node1", "-c", cpus, "--mem", f"{memory >> 20}M", *script)
    wait_for("the first tile", lambda: recorded() or has_ended())
    run(*sbatch, "-w", "node1", "-c", 8, "--mem", "1G", "-p", "urgent", "--wrap", "true")
    wait_for("the preemption", lambda: field("JobState") == "PENDING" or has_ended())
    require(field("Restarts") == "1", f"It was not preempted. {_TOO_SOON}")
    kept = recorded()
    require(not (C / "work/lock").exists(), "The preempted job did not release its output.")
    wait_for("the requeued job", has_ended)
    require(field("JobState") == "COMPLETED", "The requeued job failed.")
    report = json.loads(REPORT.read_text())
    plan, resumed = report["plan"], report["tiles_resumed"]
    require(0 < resumed == kept, f"{kept} tiles were kept, and {resumed} resumed.")
    require(plan["workers"] * plan["threads"] <= cpus, "It took more CPUs than it was given.")
    require(plan["workers"] * plan["memory_allowed"] < memory, "It took more memory than given.")
    require(not any(Path("/run/tmp").glob("gcepc-*")), "It left temporary files.")
    check(
        expected, f"sbatch: preempted and requeued, it resumed {resumed} of {report['tiles']} tiles"
    )
