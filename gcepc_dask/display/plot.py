"""A report's timeline in Matplotlib."""

from __future__ import annotations

from typing import Any

from gcepc_storage.errors import MissingDependencyError

from ..jobs.figures import RunFigures
from .summaries import of_report
from .timeline import ALERT, COLOURS, timeline_of

# Beyond these, only the stragglers are labelled, and bars lose the outlines that would hide them.
_MOST_LABELS, _MOST_OUTLINED = 48, 150


def plot_timeline(report: RunFigures, ax: Any = None) -> Any:
    try:
        from matplotlib.collections import PolyCollection
    except ImportError:
        raise MissingDependencyError(
            "report.plot() needs Matplotlib: pip install matplotlib. Without it, "
            "report.save('report.html') draws the same timeline."
        ) from None

    timeline = timeline_of(report)
    count = len(timeline.rows)
    if ax is None:
        from matplotlib import pyplot

        height = 1.7 + 0.3 * min(count, _MOST_LABELS)
        ax = pyplot.subplots(figsize=(9, height), layout="constrained")[1]
    outline = 0.5 if len(report.timeline) <= _MOST_OUTLINED * count else 0
    for kind, bars in timeline.bars.items():
        corners = [[(a, y), (b, y), (b, y + h), (a, y + h)] for a, b, y, h in bars]
        style = {"facecolor": COLOURS[kind], "edgecolor": ax.get_facecolor(), "linewidth": outline}
        ax.add_collection(PolyCollection(corners, label=kind, **style))
    if timeline.decodes:
        ink = ax.xaxis.label.get_color()
        marks = [-0.25] * len(timeline.decodes)
        ax.plot(timeline.decodes, marks, "v", color=ink, markersize=4, label="round decoded")
    named = {
        i: row for i, row in enumerate(timeline.rows) if row.straggler or count <= _MOST_LABELS
    }
    ax.set_yticks([i + 0.5 for i in named], [row.label for row in named.values()])
    for (i, row), label in zip(named.items(), ax.get_yticklabels(), strict=True):
        if row.straggler:
            label.set(color=ALERT, fontweight="bold")
            ax.axhspan(i, i + 1, color=ALERT, alpha=0.1, linewidth=0, zorder=0)
    ax.set(xlim=(timeline.start, timeline.end), ylim=(count, -0.6))
    ax.set_xlabel("seconds since the call began")
    ax.set_title(of_report(report).headline, loc="left", fontsize="medium", pad=24)
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)
    if timeline.bars:
        spacing = {"borderpad": 0, "handlelength": 1.2, "columnspacing": 1.2}
        ax.legend(
            loc="lower left", bbox_to_anchor=(0, 1), ncols=7, frameon=False, fontsize=9, **spacing
        )
    return ax
