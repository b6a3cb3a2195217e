"""A simulation of time to finish under heavy-tailed delays, for 10 to 1,000 workers.

    python pipelines/benchmarks/simulation.py [--plots FOLDER]

The state machine and its rounds are the engine's own, and the costs are measured here first. The
workers, the delays and the clock are simulated. The script prints its tables, and writes the plot
of docs/benchmarks.md.

The product has a tile for each worker of one thread. A task covers a third of a tile's inner
dimension, and one more sums or decodes the tile. The policies are:

- uncoded: three plain tasks, which are waited for.
- backups: Cubed's rule. Once half the tasks have finished, one that has run for 3× their median
  gets a copy, at once and ahead of new work.
- EPC and GC-EPC: nine workers, of which any five or eight decode, by the paper's points and rule.
  As for any scheme, only the slots needed are sent first, and a late one is sent again.
- our default: three plain tasks, of which idle workers take one copy.

The model:

- A task's CPU time is measured on small panels, and extrapolated by one factor for all schemes, so
  that an unmixed task takes --task-seconds.
- Each attempt takes that time, times an independent Pareto factor. At the default shape of 2 its
  median is 1.4, and one in a hundred exceeds 10. A withdrawn task holds its thread to the end.
- The client and the scheduler are one serial resource, whose cost for a task is measured on two
  workers. It is always busy once that cost times the workers reaches the mean length of a task.
- Left out are contention for the store and the network, workers that die or are always slow, the
  stages before the products, codes of more than nine workers, and spare copies in pieces.
"""

from __future__ import annotations

import argparse
import dataclasses
import gc
import logging
import math
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np
import threadpoolctl
from distributed import Client, LocalCluster
from matplotlib.figure import Figure
from scipy.optimize import brentq

from gcepc_dask import Scheme
from gcepc_dask.kernels.accumulators import compile_common
from simulation_cluster import Policy, Run, Simulation
from simulation_costs import LoopCosts, Sample, TaskCosts, loop_costs, task_costs

T = TypeVar("T")

# The smallest GC-EPC in which both codes do work has k_p = 3 and nine workers. EPC gets the same.
K_P = 3
PAPER = {"k_p": K_P, "points": "equispaced", "decode": "groups"}
UNCODED = Policy("uncoded", Scheme(), K_P, deadlines=False)
BACKUPS = Policy("backups", Scheme(), K_P, deadlines=False, backups=True)
EPC = Policy("EPC", Scheme(delta_p=3, groups=9, **PAPER))
GC_EPC = Policy("GC-EPC", Scheme(delta_p=2, groups=3, **PAPER))
DEFAULT = Policy("our default", Scheme(groups=2), K_P)
POLICIES = UNCODED, BACKUPS, EPC, GC_EPC, DEFAULT

SAMPLES = {"sparse": Sample(96_000, 2000, 0.02), "dense": Sample(6144, 2048)}
TASK_LENGTHS = 0.1, 1.0, 10.0


@dataclasses.dataclass(frozen=True)
class Costs:
    """All that was measured: of tasks by workload and policy, and of the loop by policy."""

    tasks: dict[str, dict[Policy, TaskCosts]]
    loop: dict[Policy, LoopCosts]


@dataclasses.dataclass(frozen=True)
class Results:
    sizes: list[int]
    seconds: dict[str, dict[Policy, np.ndarray]]
    """Times to finish by workload and policy, with a row for each size and a column each run."""
    undelayed: dict[str, list[float]]
    """The uncoded time without any delays, by workload and size."""
    machine: dict[Policy, list[float]]
    """The state machine's CPU seconds for each task or probe sent, by size."""


def measure(client: Client, options: argparse.Namespace) -> Costs:
    """The three policies that do not mix run the same tasks, so those are measured once."""
    measured = {UNCODED: Scheme(k_p=K_P, groups=2), EPC: EPC.scheme, GC_EPC: GC_EPC.scheme}

    def spread(found: Iterable[T]) -> dict[Policy, T]:
        by_policy = dict(zip(measured, found, strict=True))
        return {policy: by_policy.get(policy, by_policy[UNCODED]) for policy in POLICIES}

    trial = options.loop_tiles, options.loop_repeats
    loop = spread(loop_costs(client, scheme, *trial) for scheme in measured.values())
    rng, tasks = np.random.default_rng(options.seed), {}
    for name, full in SAMPLES.items():
        rows, width = (round(length * options.sample_scale) for length in (full.rows, full.width))
        found = task_costs(Sample(rows, width, full.density), list(measured.values()), rng)
        factor = options.task_seconds / found[0].accumulating
        tasks[name] = spread(costs.stretched(factor) for costs in found)
    return Costs(tasks, loop)


def simulate(costs: Costs, options: argparse.Namespace) -> Results:
    sizes, seeds = sorted(options.workers), range(options.seed, options.seed + options.runs)

    def run(load: str, policy: Policy, size: int, machine: float, tail: float, seed: int) -> Run:
        loop = costs.loop[policy]
        loop = dataclasses.replace(loop, per_task=loop.per_task + machine)
        return Simulation(policy, size, costs.tasks[load][policy], loop, tail, seed).run()

    def machine_cost(policy: Policy, size: int) -> float:
        # Small clusters are run more often, so that every figure rests on about as many events.
        repeats = range(min(len(seeds), sizes[-1] // size))
        runs = [run(next(iter(costs.tasks)), policy, size, 0, options.tail, i) for i in repeats]
        return sum(r.machine_seconds for r in runs) / sum(r.sent for r in runs)

    def times(load: str, policy: Policy, tail: float, seeds: Sequence[int]) -> np.ndarray:
        pairs = zip(sizes, machine[policy], strict=True)
        return np.array([[run(load, policy, *p, tail, s).seconds for s in seeds] for p in pairs])

    machine = {policy: [machine_cost(policy, size) for size in sizes] for policy in POLICIES}
    return Results(
        sizes,
        {load: {p: times(load, p, options.tail, seeds) for p in POLICIES} for load in costs.tasks},
        {load: times(load, UNCODED, math.inf, [0])[:, 0].tolist() for load in costs.tasks},
        machine,
    )


def loop_limit(seconds: float, per_task: float, sizes: list[int], machine: list[float]) -> float:
    """The number of workers whose tasks of `seconds` keep the loop busy all the time.

    The machine's cost is interpolated between `sizes`, and beyond them is that of the nearest.
    """

    def excess(workers: float) -> float:
        return workers * (per_task + float(np.interp(workers, sizes, machine))) - seconds

    return brentq(excess, 0, 2 * seconds / (per_task + min(machine)))


def _markdown(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---", *["--:"] * (len(header) - 1)], *rows]
    return "\n".join([f"{title}\n", *(f"| {' | '.join(line)} |" for line in lines)])


def tables(costs: Costs, results: Results) -> str:
    names, sizes = [policy.name for policy in POLICIES], results.sizes
    finishing = [
        [
            f"{load}, {size:,}",
            f"{results.undelayed[load][i]:.0f}",
            *(f"{np.median(t[i]):.0f} ({t[i].max():.0f})" for t in by_policy.values()),
        ]
        for load, by_policy in results.seconds.items()
        for i, size in enumerate(sizes)
    ]
    kinds = UNCODED, EPC, GC_EPC
    measured = [
        [f"{load} {task} task (s)", *(f"{getattr(by_policy[p], task):.3g}" for p in kinds)]
        for load, by_policy in costs.tasks.items()
        for task in ("product", "decoding")
    ]
    loop = {"client and scheduler, a task": "per_task", "round trip": "round_trip"}
    for label, field in loop.items():
        figures = (1e3 * getattr(costs.loop[policy], field) for policy in kinds)
        measured.append([f"{label} (ms)", *(f"{figure:.1f}" for figure in figures)])
    machine = [
        [f"{size:,}", *(f"{1e6 * results.machine[policy][i]:.0f}" for policy in POLICIES)]
        for i, size in enumerate(sizes)
    ]
    limits = []
    for length in TASK_LENGTHS:
        found = (
            loop_limit(length, costs.loop[p].per_task, sizes, results.machine[p]) for p in POLICIES
        )
        limits.append([f"{length:g} s", *(f"{float(f'{limit:.2g}'):,.0f}" for limit in found)])
    # The loop is busy all the time once the mean task is this short.
    least = [sizes[-1] * (costs.loop[p].per_task + results.machine[p][-1]) for p in POLICIES]
    loads = [[f"{x:g} s", *(f"{seconds / x:.0%}" for seconds in least)] for x in TASK_LENGTHS[1:]]
    loads.append(["shortest that it keeps up with", *(f"{seconds:.1f} s" for seconds in least)])
    return "\n\n".join(
        [
            _markdown(
                "Simulated seconds to finish: median (worst).",
                ["workload, workers", "no delays", *names],
                finishing,
            ),
            _markdown("Measured costs.", ["cost", "unmixed", EPC.name, GC_EPC.name], measured),
            _markdown("The machine's measured µs for an event.", ["workers", *names], machine),
            _markdown("Workers at which the loop is the limit.", ["mean task", *names], limits),
            _markdown(f"The loop's load at {sizes[-1]:,} workers.", ["mean task", *names], loads),
        ]
    )


def plot(results: Results, path: Path) -> None:
    figure = Figure((10, 4), layout="constrained")
    panels, sizes = figure.subplots(1, len(results.seconds), sharey=True), results.sizes
    colors = "tab:red", "tab:purple", "tab:green", "tab:orange", "tab:blue"
    for axes, (load, by_policy) in zip(panels, results.seconds.items(), strict=True):
        for color, (policy, times) in zip(colors, by_policy.items(), strict=True):
            low, median, high = np.percentile(times, [25, 50, 75], axis=1)
            axes.loglog(sizes, median, "o-", color=color, label=policy.name)
            axes.fill_between(sizes, low, high, color=color, alpha=0.15, lw=0)
        axes.loglog(sizes, results.undelayed[load], ":", color="gray", label="no delays")
        axes.set(title=f"Simulation: {load} operands", xlabel="workers, and tiles")
        axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
    panels[0].set_ylabel("seconds to finish: median and quartiles")
    panels[-1].legend(fontsize="small", ncols=2)
    figure.savefig(path, dpi=80)


def parse(arguments: Sequence[str] | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__.splitlines()[0], formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    add = parser.add_argument
    add("--workers", type=int, nargs="+", default=[10, 30, 100, 300, 1000], help="cluster sizes")
    add("--runs", type=int, default=9, help="simulated runs of each case")
    add("--tail", type=float, default=2.0, help="the delays' Pareto shape; lower is heavier")
    add("--task-seconds", type=float, default=10.0, help="the length of an uncoded task")
    add("--sample-scale", type=float, default=1.0, help="scales both sides of the timed operands")
    add("--loop-tiles", type=int, default=20, help="tiles of the products that time the loop")
    add("--loop-repeats", type=int, default=3, help="the cheapest of so many products counts")
    add("--seed", type=int, default=0, help="of the operands and the delays")
    add("--plots", type=Path, default=Path(), metavar="FOLDER", help="where the plot goes")
    options = parser.parse_args(arguments)
    if min(options.workers) < EPC.scheme.workers:
        parser.error(f"the coded schemes need at least {EPC.scheme.workers} workers")
    if options.loop_tiles < 2:
        parser.error("--loop-tiles must be at least 2")
    return options


def main() -> None:
    options = parse()
    options.plots.mkdir(parents=True, exist_ok=True)
    compile_common()
    print("Measuring costs", file=sys.stderr)
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.CRITICAL,
    )
    # Idle BLAS threads spin, which would count as CPU time.
    with threadpoolctl.threadpool_limits(1):
        with cluster, Client(cluster) as client:
            costs = measure(client, options)
        print("Simulating", file=sys.stderr)
        # Otherwise each full collection goes through Dask's leftovers, at the machine's expense.
        gc.freeze()
        results = simulate(costs, options)
    print(tables(costs, results))
    plot(results, options.plots / "simulation.png")


if __name__ == "__main__":
    main()
