"""HTML for notebooks, and the report as a page.

Styles are inline, since notebooks drop style sheets from outputs that they do not trust. Text
takes the colour around it, so that it suits light and dark themes.
"""

from __future__ import annotations

from collections.abc import Mapping
from html import escape

from ..jobs.figures import RunFigures
from . import summaries
from .svg import timeline_svg
from .timeline import COLOURS, timeline_of
from .workers import worker_name

_PAGE_STYLE = """
:root { color-scheme: light dark }
body { font: 14px/1.5 system-ui, sans-serif; max-width: 900px; margin: 2em auto; padding: 0 1em }
h1 { font-size: 1.5em }
h2 { font-size: 1.1em; margin: 1.8em 0 .5em; border-bottom: 1px solid #8884 }
table { border-collapse: collapse }
.counts :is(th, td) { padding: 2px 12px; text-align: right; font-variant-numeric: tabular-nums }
.counts :is(th, td):is(:first-child, :last-child) { text-align: left }
.counts tr:nth-child(even) { background: #8881 }
"""


def html_table(summary: summaries.Summary, beside: str = "") -> str:
    """Names and values for a notebook, escaped, and in the colours of its theme."""
    title, subtitle, rows = summary
    cell = "text-align:left;vertical-align:top;padding:2px 12px 2px 4px"
    body = "".join(
        f'<tr><th style="{cell};font-weight:normal;opacity:.7;white-space:nowrap">'
        f'{escape(name)}</th><td style="{cell};white-space:pre-line;max-width:56em">'
        f"{escape(value)}</td></tr>"
        for name, value in rows
    )
    return (
        f"<div><b>{escape(title)}</b> {escape(subtitle)}"
        '<div style="display:flex;gap:16px;align-items:flex-start">'
        f'<table style="margin:4px 0;table-layout:auto">{body}</table>{beside}</div></div>'
    )


def report_page(report: RunFigures) -> str:
    """One page with no script, and nothing to fetch."""
    timeline = timeline_of(report)
    key = legend({kind: COLOURS[kind] for kind in timeline.bars})
    picture = f"<p>{key}▼ round decoded</p>{timeline_svg(timeline)}"
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>gcepc report</title>
<style>{_PAGE_STYLE}</style>
</head>
<body>
<h1>gcepc report</h1>
{html_table(summaries.of_report(report, files=True))}
<h2>Timeline</h2>
{picture if timeline.bars else "<p>No task was needed.</p>"}
<h2>Tasks by worker</h2>
{_workers_table(report)}
<h2>What was planned</h2>
{html_table(summaries.of_plan(report.plan))}
</body>
</html>
"""


def legend(colours: Mapping[str, str]) -> str:
    return "".join(
        f'<span style="margin-right:1.2em;white-space:nowrap"><span style="color:{colour}">■</span>'
        f" {escape(name)}</span> "
        for name, colour in colours.items()
    )


def _workers_table(report: RunFigures) -> str:
    def row(tag: str, *cells: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    rows = [row("th", "worker", *summaries.OUTCOMES, "straggler")]
    for address, counts in sorted(report.workers.items()):
        numbers = (f"{counts.get(outcome, 0):,}" for outcome in summaries.OUTCOMES)
        name, how = worker_name(address, report.worker_names), report.stragglers.get(address)
        straggling = summaries.straggling(how, report.silences.get(address)) if how else ""
        rows.append(row("td", name, *numbers, straggling))
    return f'<table class="counts">{"".join(rows)}</table>'
