"""A report's timeline as SVG, in the colour of the text around it."""

from __future__ import annotations

import math
from html import escape

from .timeline import ALERT, COLOURS, Timeline

_WIDTH, _ROW, _ABOVE, _BELOW, _RIGHT, _LETTER = 900, 24, 16, 42, 16, 7.5
_MOST_TICKS = 10


def timeline_svg(timeline: Timeline) -> str:
    left = 12 + _LETTER * max((len(row.label) for row in timeline.rows), default=0)
    right, bottom = _WIDTH - _RIGHT, _ABOVE + _ROW * len(timeline.rows)
    scale = (right - left) / (timeline.end - timeline.start)

    def x(seconds: float) -> float:
        return round(left + (seconds - timeline.start) * scale, 1)

    parts = []
    for tick in _ticks(timeline.start, timeline.end):
        parts += [
            f'<path d="M{x(tick)} {_ABOVE}V{bottom + 4}" stroke="currentColor" opacity=".2"/>',
            f'<text x="{x(tick)}" y="{bottom + 18}" text-anchor="middle">{tick:g}</text>',
        ]
    for i, row in enumerate(timeline.rows):
        top, style = _ABOVE + _ROW * i, ""
        if row.straggler:
            style = f' fill="{ALERT}" font-weight="bold"'
            band = f"M{left} {top}H{right}v{_ROW}H{left}z"
            parts.append(f'<path d="{band}" fill="{ALERT}" opacity=".12"/>')
        label = escape(row.label)
        parts.append(f'<text x="{left - 8}" y="{top + 16}" text-anchor="end"{style}>{label}</text>')
    # One path for each colour keeps the page small, however many tasks there were.
    for kind, bars in timeline.bars.items():
        boxes = dict.fromkeys(
            f"M{x(bar.start)} {_ABOVE + _ROW * bar.top:.1f}"
            f"h{max(0.7, (bar.end - bar.start) * scale - 0.7):.1f}"
            f"v{_ROW * bar.height:.1f}H{x(bar.start)}z"
            for bar in bars
        )
        parts.append(f'<path d="{"".join(boxes)}" fill="{COLOURS[kind]}"/>')
    marks = dict.fromkeys(f"M{x(time)} {_ABOVE - 2}l-3.5 -7h7z" for time in timeline.decodes)
    parts += [
        f'<path d="{"".join(marks)}"/>',
        f'<text x="{(left + right) / 2}" y="{bottom + 36}" text-anchor="middle">'
        "seconds since the call began</text>",
    ]
    return (
        f'<svg viewBox="0 0 {_WIDTH} {bottom + _BELOW}" role="img" font-size="12" '
        f'fill="currentColor" aria-label="The tasks of each worker">{"".join(parts)}</svg>'
    )


def _ticks(start: float, end: float) -> list[float]:
    least = (end - start) / _MOST_TICKS
    unit = 10.0 ** math.floor(math.log10(least))
    step = next(unit * factor for factor in (1, 2, 5, 10, 20) if unit * factor >= least)
    return [i * step for i in range(math.ceil(start / step), math.floor(end / step) + 1)]
