"""Run the examples of docs/clusters.md on real OpenSSH and SLURM servers, and check the products.

    sudo apt-get install openssh-server slurm-wlm munge
    .venv/bin/pip install ".[schedulers]"
    sudo .venv/bin/python pipelines/schedulers [ssh] [jobqueue] [sbatch]

Needs Linux and root. The servers run on a head and three nodes that are namespaces of this machine.
They use none of its keys, settings or ports, and nothing of them stays.
"""

import argparse
import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import machines
import runs
import servers

RUNS = {
    "ssh": (servers.start_ssh, runs.over_ssh),
    "jobqueue": (servers.start_slurm, runs.cancel_a_worker),
    "sbatch": (servers.start_slurm, runs.preempt_the_command),
}


def show_logs():
    for log in [*sorted(machines.LOGS.iterdir()), *sorted(machines.SHARED.glob("slurm-*.out"))]:
        print(f"--- {log.name}", *log.read_text().splitlines()[-30:], sep="\n", file=sys.stderr)


def on_the_head(names, rows, logs):
    machines.build()
    (machines.SHARED / "venv").symlink_to(sys.prefix)
    os.environ["PATH"] = f"{machines.SHARED}/venv/bin:{os.environ['PATH']}"
    try:
        for start_servers in dict.fromkeys(RUNS[name][0] for name in names):
            start_servers()
        expected = runs.write_operand(rows)
        for name in names:
            RUNS[name][1](expected)
    except (runs.Failed, TimeoutError, subprocess.SubprocessError) as error:
        show_logs()
        return f"FAILED: {error}"
    if logs:
        show_logs()
    return 0


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("runs", nargs="*", help=f"some of {', '.join(RUNS)} (default: all)")
    parser.add_argument("--rows", type=int, default=100_000, help="of the random matrix")
    parser.add_argument("--logs", action="store_true", help="show their ends, as after a failure")
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.runs) - set(RUNS):
        parser.error(f"there is no run {unknown.pop()!r}: choose from {', '.join(RUNS)}")
    if options.inside:
        return on_the_head(options.runs or list(RUNS), options.rows, options.logs)
    if sys.platform != "linux" or os.geteuid():
        return "Namespaces need Linux and root."
    needed = servers.PROGRAMS | {"iproute2": ["ip"], "util-linux": ["unshare", "pivot_root"]}
    if absent := [name for name, tools in needed.items() if not all(map(shutil.which, tools))]:
        return f"Install these first: apt-get install {' '.join(absent)}"
    if "jobqueue" in (options.runs or RUNS) and not importlib.util.find_spec("dask_jobqueue"):
        return 'Install dask-jobqueue first: pip install ".[schedulers]"'
    return machines.isolated(sys.executable, Path(__file__).resolve(), *sys.argv[1:], "--inside")


if __name__ == "__main__":
    sys.exit(main())
