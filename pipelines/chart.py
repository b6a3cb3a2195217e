"""Draws the README's chart from the table "At a glance" in docs/benchmarks.md."""

from pathlib import Path
from typing import NamedTuple

import matplotlib as mpl
from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"
FASTER, NOT_FASTER = "#1f6fb2", "#9aa3ab"
# Runs vary by more than this, so a smaller lead is drawn as a tie.
CLEAR_LEAD = 1.25


class Comparison(NamedTuple):
    job: str
    peer: str
    times_as_fast: float


def comparisons():
    section = (DOCS / "benchmarks.md").read_text().split("## At a glance\n")[1].split("\n#")[0]
    _header, _rule, *rows = (line for line in section.splitlines() if line.startswith("|"))
    cells = ([cell.strip(" `*×") for cell in row.strip("|").split("|")] for row in rows)
    return [Comparison(job, peer, float(ratio)) for job, peer, ratio in cells]


def draw(rows):
    figure = Figure(figsize=(8, 0.7 + 0.24 * len(rows)), layout="constrained")
    # A browser may take a wider font, for which the labels need room.
    figure.get_layout_engine().set(w_pad=0.2)
    axes = figure.subplots()
    places, ratios = range(len(rows)), [row.times_as_fast for row in rows]
    colours = [FASTER if ratio >= CLEAR_LEAD else NOT_FASTER for ratio in ratios]
    axes.barh(places, ratios, height=0.7, color=colours)
    for place, row in enumerate(rows):
        label, end = f"{row.times_as_fast:.1f}× {row.peer}", (max(row.times_as_fast, 1), place)
        axes.annotate(label, end, xytext=(4, 0), textcoords="offset points", va="center")
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set_xticks([1], ["the peer's speed"])
    axes.set_yticks(places, [row.job for row in rows])
    axes.set(xlim=(0, 1.35 * max(ratios)), ylim=(len(rows) - 0.4, -0.6))
    axes.set_title("Times as fast as the peer, on two cores", loc="left", fontweight="bold")
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    return figure


def main():
    # Text stays text, and nothing depends on the day, so equal figures give an equal file.
    with mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "gcepc", "font.size": 10}):
        draw(comparisons()).savefig(DOCS / "images" / "speeds.svg", metadata={"Date": None})


if __name__ == "__main__":
    main()
