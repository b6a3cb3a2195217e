"""What is said about a decomposition, and its two plots as inline SVG."""

from __future__ import annotations

from html import escape

import numpy as np

from gcepc_storage.matrices.matrix import Matrix

from ..jobs.decomposition.figures import DecompositionFigures
from .summaries import Summary, scheme_name, stall_tolerance, stragglers_of
from .units import counted, duration, size

_SIDE, _MARGIN, _COLOUR = 200, 22, "#3b82c4"
_MOST_VALUES, _MOST_BARS = 5, 100
# The scatter plot reads this many runs of rows, evenly spaced, and no more.
_RUNS, _RUN_ROWS = 40, 50


def of_decomposition(
    name: str, shape: tuple[int, int], values: np.ndarray, ratios: np.ndarray, scores: Matrix
) -> Summary:
    listed = [f"{value:.6g}" for value in values]
    if len(listed) > _MOST_VALUES:
        listed[_MOST_VALUES - 1 : -1] = ["…"]
    rows = [
        ("singular values", ", ".join(listed)),
        ("explained", f"{ratios.sum():.1%} of the variance"),
        ("scores", "in a temporary store" if scores.owner else str(scores.location)),
    ]
    return Summary(
        name, f"{counted(len(values), 'component')} of {shape[0]:,} × {shape[1]:,}", rows
    )


def of_report(report: DecompositionFigures) -> Summary:
    resumed = f", after {report.passes_resumed:,} of an earlier run" * bool(report.passes_resumed)
    accuracy = f"at most {report.residuals.max():.1e}, for tol={report.tol:g}"
    if report.rank is not None:
        accuracy += f"; the rank is {report.rank:,}"
    rows = [
        ("why", report.reason),
        ("passes", f"{report.passes:,}{resumed}"),
        ("residuals", accuracy),
        ("squaring", f"singular values below {report.resolution:.1e} cannot reach tol"),
    ]
    if report.block:
        place = "streamed from the store" if report.streamed else "resident"
        basis = f"blocks of {report.block}, up to {size(report.basis_bytes)}"
        rows += [
            ("shares", f"{size(report.share_bytes)} {place}"),
            ("basis", f"{basis}, {counted(report.restarts, 'restart')}"),
        ]
    rows += [
        ("stalls", stall_tolerance(report.tolerance)),
        ("stragglers", stragglers_of(report.stragglers, report.silences, report.worker_names)),
    ]
    workers = counted(len(report.workers), "worker")
    gist = f"{report.method} under {scheme_name(report.scheme)} on {workers}"
    return Summary("Report", f"{gist}, in {duration(report.seconds)}", rows)


def scree_plot(ratios: np.ndarray) -> str:
    shown = ratios[:_MOST_BARS]
    width, heights = _SIDE / len(shown), _SIDE * shown / (shown.max() or 1)
    bars = (
        f'<rect x="{i * width:.1f}" y="{_SIDE - height:.1f}" width="{0.85 * width:.1f}" '
        f'height="{height:.1f}"><title>{i + 1}: {ratio:.2%}</title></rect>'
        for i, (ratio, height) in enumerate(zip(shown, heights, strict=True))
    )
    down = f"variance explained, up to {shown.max():.1%}"
    return _plot("scree plot", "".join(bars), f"components 1 to {len(shown)}", down)


def scatter_plot(scores: Matrix) -> str:
    """Of the first two components; nothing if there is only one."""
    height, count = scores.shape
    if count < 2:
        return ""
    rows = np.arange(min(height, _RUNS * _RUN_ROWS))
    if len(rows) < height:
        starts = np.linspace(0, height - _RUN_ROWS, _RUNS).astype(int)
        rows = (starts[:, None] + np.arange(_RUN_ROWS)).ravel()
    picked = scores[rows, :2]
    points = picked.toarray() if scores.sparse else picked
    spans = np.ptp(points, axis=0)
    places = 4 + (_SIDE - 8) * (points - points.min(axis=0)) / np.where(spans > 0, spans, 1)
    dots = "".join(f'<circle cx="{x:.1f}" cy="{_SIDE - y:.1f}" r="1.6"/>' for x, y in places)
    sample = f" ({len(rows):,} of the rows)" * (len(rows) < height)
    marks = f'<g opacity=".55">{dots}</g>'
    return _plot("the first two components", marks, f"component 1{sample}", "component 2")


def _plot(title: str, marks: str, across: str, down: str) -> str:
    whole, text = _SIDE + _MARGIN, 'fill="currentColor" font-size="11" text-anchor="middle"'
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{whole}" height="{whole}" role="img" '
        f'aria-label="{title}" style="flex:none"><g transform="translate({_MARGIN} 0)">'
        f'<path d="M0 0V{_SIDE}H{_SIDE}" fill="none" stroke="currentColor" opacity=".5"/>'
        f'<g fill="{_COLOUR}">{marks}</g>'
        f'<text x="{_SIDE // 2}" y="{whole - 6}" {text}>{escape(across)}</text>'
        f'<text transform="translate(-8 {_SIDE // 2}) rotate(-90)" {text}>{escape(down)}</text>'
        "</g></svg>"
    )
