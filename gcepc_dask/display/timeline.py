"""The geometry and colours of a report's timeline, which Matplotlib and SVG both draw."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

from ..cluster.round import PRODUCTS
from ..jobs.figures import RunFigures
from .workers import worker_name

# From Okabe and Ito's palette, which colour-blind readers can tell apart on light and on dark.
COLOURS = {
    "used": "#0072b2",
    "unused": "#56b4e9",
    "withdrawn": "#e69f00",
    "lost": "#cc79a7",
    "failed": "#d55e00",
    "other stages": "#999999",
}
ALERT = COLOURS["failed"]

_ROW_FILL = 0.7


class Bar(NamedTuple):
    """A task. Worker i has the heights from i to i + 1, downwards."""

    start: float
    end: float
    top: float
    height: float


class Row(NamedTuple):
    label: str
    straggler: bool


@dataclasses.dataclass(frozen=True)
class Timeline:
    rows: list[Row]
    bars: dict[str, list[Bar]]
    """By the names in `COLOURS`, of which only those that occur are here."""
    decodes: list[float]
    start: float
    end: float


def timeline_of(report: RunFigures) -> Timeline:
    tasks: dict[str, list[dict[str, Any]]] = {name: [] for name in sorted(report.workers)}
    for task in sorted(report.timeline, key=lambda task: task["start"]):
        tasks[task["worker"]].append(task)
    rows: list[Row] = []
    bars: dict[str, list[Bar]] = {kind: [] for kind in COLOURS}
    for name, own in tasks.items():
        lanes = _lanes(own)
        height = _ROW_FILL / (max(lanes, default=0) + 1)
        for task, lane in zip(own, lanes, strict=True):
            routine = task["stage"] != PRODUCTS and task["outcome"] in ("used", "unused")
            top = len(rows) + (1 - _ROW_FILL) / 2 + lane * height
            bar = Bar(task["start"], task["end"], top, height)
            bars["other stages" if routine else task["outcome"]].append(bar)
        how = report.stragglers.get(name)
        label = worker_name(name, report.worker_names) + (f" ({how})" if how else "")
        rows.append(Row(label, bool(how)))
    # Starting a cluster or staging a file can dwarf the tasks, so the axis spans only those.
    start = min((task["start"] for task in report.timeline), default=0.0)
    end = max((task["end"] for task in report.timeline), default=report.seconds)
    margin = 0.01 * (end - start) or 0.01
    return Timeline(
        rows,
        {kind: found for kind, found in bars.items() if found},
        [min(decode["time"], end) for decode in report.decodes if decode["time"] >= start],
        max(0.0, start - margin),
        end + margin,
    )


def _lanes(tasks: list[dict[str, Any]]) -> list[int]:
    """A lane for each task, in order of starting, so that a worker's threads do not overlap."""
    ends: dict[int, float] = {}
    lanes = []
    for task in tasks:
        lanes.append(next((i for i, end in ends.items() if end <= task["start"]), len(ends)))
        ends[lanes[-1]] = task["end"]
    return lanes
