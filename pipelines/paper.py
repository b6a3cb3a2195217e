"""The experiments of Son and Ramamoorthy, "Coded matrix computation with gradient coding".

    python pipelines/paper.py [--size 5040] [--plots FOLDER]

For each Δp, the paper's choice (equispaced points, decoding by complete groups, no limit on the
error) runs beside our default, in one thread, on seeded Gaussian operands. The script writes two
plots, and prints a table of:

- τ, the threshold of the paper's Theorem 1.
- The mean number of responses that have arrived when the decoder accepts, over uniformly random
  orders. Both choices meet the same orders.
- The error ‖Ĉ − AᵀB‖_F / ‖AᵀB‖_F against SciPy's float64 product: on the top left block in every
  order, and on the whole product in the first. Ours drops entries that are only rounding, and the
  paper's drops none. Where blocks are mixed, both first scale the columns to norm 1.
- The CPU time of one worker's task in memory, as a median. That includes encoding its own shares,
  where the paper times the wait for τ workers whose shares a central node has encoded.
"""

from __future__ import annotations

import argparse
import dataclasses
import functools
import math
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import threadpoolctl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gcepc_dask import Scheme
from gcepc_dask.kernels.accumulators import compile_common
from paper_experiment import Experiment, Operands, await_decoding, one_round

RTOL = 1e-10
TIMED_WORKERS = 5
PAPER_COLOR, OUR_COLOR = "tab:orange", "tab:blue"


@dataclasses.dataclass(frozen=True)
class Outcome:
    """One choice of points and rule at one Δp. The lists have a figure for each arrival order."""

    responses: list[int]
    errors: list[float]
    """Relative, in the Frobenius norm, on the product's corner."""
    whole_error: float | None
    """The same on the whole product, for the first order."""
    entry_error: float
    """The largest error of any decoded entry, as a fraction of ‖a_i‖·‖b_j‖."""
    encoding_seconds: float
    multiplying_seconds: float


@dataclasses.dataclass(frozen=True)
class Row:
    delta_p: int
    threshold: int
    paper: Outcome
    ours: Outcome


def measure(
    operands: Operands, scheme: Scheme, rtol: float, options: argparse.Namespace
) -> Outcome:
    layout = one_round(operands, scheme, rtol)
    # Seeded alike for both choices, so that they meet the same orders.
    rng = np.random.default_rng([options.seed, scheme.delta_p])
    orders = [rng.permutation(scheme.workers).tolist() for _ in range(options.orders)]
    counts, decodings = zip(*(await_decoding(layout, order) for order in orders), strict=True)
    corner, whole = (
        Experiment(layout, operands.corner(options.corner)),
        Experiment(layout, operands),
    )
    response = functools.cache(corner.response)
    found = [corner.errors(decoding, response) for decoding in decodings]
    full = [whole.errors(decodings[0], whole.response)] if scheme.delta_p in options.whole else []
    seconds = np.median([whole.worker_seconds(slot) for slot in orders[0][:TIMED_WORKERS]], axis=0)
    return Outcome(
        responses=list(counts),
        errors=[relative for relative, _ in found],
        whole_error=full[0][0] if full else None,
        entry_error=max(entry for _, entry in found + full),
        encoding_seconds=float(seconds[0]),
        multiplying_seconds=float(seconds[1]),
    )


def sweep(options: argparse.Namespace) -> list[Row]:
    operands = Operands.random(options.size, options.density, np.random.default_rng(options.seed))
    rows = []
    for delta_p in range(1, options.k_p + 1):
        print(f"Δp = {delta_p}", file=sys.stderr)
        groups = options.workers // Scheme(k_p=options.k_p, delta_p=delta_p).group_size
        ours = Scheme(k_p=options.k_p, delta_p=delta_p, groups=groups)
        paper = dataclasses.replace(ours, points="equispaced", decode="groups")
        outcomes = (
            measure(operands, paper, math.inf, options),
            measure(operands, ours, RTOL, options),
        )
        rows.append(Row(delta_p, ours.threshold, *outcomes))
    return rows


def table(rows: Sequence[Row]) -> str:
    lines = [
        "| Δp | τ | responses, paper | ours | ratio | error, paper: median | worst | ours: worst "
        "| whole product, paper | ours | encode + multiply (ms), paper | ours |",
        "|--:" * 12 + "|",
    ]
    for row in rows:
        both = row.paper, row.ours
        paper, ours = (np.mean(x.responses) for x in both)
        errors = np.median(row.paper.errors), max(row.paper.errors), max(row.ours.errors)
        cells = [
            f"{row.delta_p}",
            f"{row.threshold}",
            *(f"{paper:.1f}", f"{ours:.1f}", f"{ours / paper:.2f}"),
            *(f"{error:.0e}" for error in errors),
            *("" if x.whole_error is None else f"{x.whole_error:.0e}" for x in both),
            *(f"{1e3 * x.encoding_seconds:.0f} + {1e3 * x.multiplying_seconds:.0f}" for x in both),
        ]
        lines.append(f"| {' | '.join(cells)} |")
    worst = max(row.ours.entry_error for row in rows)
    return "\n".join([*lines, "", f"Our largest error in any entry: {worst:.0e}·‖a_i‖·‖b_j‖."])


def _finish(axes: Axes, rows: Sequence[Row], title: str, unit: str, epc: float) -> None:
    axes.axhline(epc, color="gray", linestyle=":", label="plain EPC")
    axes.set(title=title, xlabel="Δp", ylabel=unit, xticks=[row.delta_p for row in rows])
    axes.legend(fontsize="small", ncols=2, loc="upper left")


def plot_tradeoff(rows: Sequence[Row], path: Path) -> None:
    figure = Figure((10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    x = [row.delta_p for row in rows]
    right.plot(x, [row.threshold for row in rows], "s--", color="black", label="threshold τ")
    for name, color, outcomes in _choices(rows):
        errors = np.array([outcome.errors for outcome in outcomes])
        left.semilogy(x, np.median(errors, axis=1), "o-", color=color, label=name)
        left.fill_between(x, errors.min(axis=1), errors.max(axis=1), color=color, alpha=0.2, lw=0)
        right.plot(x, [np.mean(o.responses) for o in outcomes], "o-", color=color, label=name)
    right.set_ylim(0, 1.2 * max(row.threshold for row in rows))
    epc, unit = rows[-1].paper, "relative error: median and range"
    _finish(left, rows, "Measured error, simulated arrivals", unit, np.median(epc.errors))
    _finish(right, rows, "Responses needed, simulated arrivals", "mean", np.mean(epc.responses))
    figure.savefig(path, dpi=80)


def plot_worker_time(rows: Sequence[Row], path: Path) -> None:
    figure = Figure((10, 4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, part in zip(panels, ("encoding", "multiplying"), strict=True):
        for name, color, outcomes in _choices(rows):
            times = [1e3 * getattr(outcome, f"{part}_seconds") for outcome in outcomes]
            axes.plot([row.delta_p for row in rows], times, "o-", color=color, label=name)
        epc = 1e3 * getattr(rows[-1].paper, f"{part}_seconds")
        _finish(axes, rows, f"One worker's {part}, measured", "CPU time (ms)", epc)
    panels[0].set_ylim(0, 1.15 * panels[0].get_ylim()[1])
    figure.savefig(path, dpi=80)


def _choices(rows: Sequence[Row]) -> list[tuple[str, str, list[Outcome]]]:
    return [
        ("the paper's choice", PAPER_COLOR, [row.paper for row in rows]),
        ("our default", OUR_COLOR, [row.ours for row in rows]),
    ]


def main(arguments: Sequence[str] | None = None) -> list[Row]:
    parser = argparse.ArgumentParser(
        description=__doc__.splitlines()[0], formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    add = parser.add_argument
    add("--size", type=int, default=5040, help="rows and columns of each operand")
    add("--density", type=float, default=0.01, help="the operands' fraction of non-zeros")
    add("--k-p", type=int, default=14, help="Δp runs from 1 to this")
    add("--workers", type=int, default=420, help="N")
    add("--orders", type=int, default=100, help="random arrival orders for each Δp")
    add("--corner", type=int, default=48, help="side of the block decoded in every order")
    add(
        "--whole",
        type=int,
        nargs="*",
        default=[1, 2, 4, 7, 14],
        metavar="DELTA_P",
        help="where the whole product is decoded too, in one order",
    )
    add("--seed", type=int, default=0, help="of the operands and the orders")
    add("--plots", type=Path, default=Path(), metavar="FOLDER", help="where the plots go")
    options = parser.parse_args(arguments)
    options.plots.mkdir(parents=True, exist_ok=True)
    compile_common()
    # Idle BLAS threads spin, which would count as CPU time.
    with threadpoolctl.threadpool_limits(1):
        rows = sweep(options)
    print(table(rows))
    plot_tradeoff(rows, options.plots / "paper-tradeoff.png")
    plot_worker_time(rows, options.plots / "paper-worker-time.png")
    return rows


if __name__ == "__main__":
    main()
