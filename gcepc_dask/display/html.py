"""HTML for notebooks, and the report as a page.

Styles are inline, since notebooks drop style sheets from outputs that they do not trust. Text
takes the colour around it, so that it suits light and dark themes.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING

from gcepc_storage.matrix import Matrix, html_table

from ..coding.scheme import Scheme
from . import summaries

if TYPE_CHECKING:
    from ..planning.plan import Plan
    from ..planning.resident import Residence
    from ..report import Report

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


def scheme_html(scheme: Scheme) -> str:
    return html_table(*summaries.of_scheme(scheme))


def plan_html(plan: Plan) -> str:
    return html_table(*summaries.of_plan(plan))


def product_html(matrix: Matrix, report: Report) -> str:
    return html_table(*summaries.of_product(matrix, report))


def report_html(report: Report) -> str:
    return html_table(*summaries.of_report(report))


def operator_html(plans: Sequence[Residence], tolerance: int, closed: bool) -> str:
    return html_table(*summaries.of_operator(plans, tolerance, closed))


def report_page(report: Report) -> str:
    """One page with no script, and nothing to fetch."""
    from .svg import timeline_svg
    from .timeline import COLOURS, timeline_of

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
{report_html(report)}
<h2>Timeline</h2>
{picture if timeline.bars else "<p>No task was needed.</p>"}
<h2>Tasks by worker</h2>
{_workers_table(report)}
<h2>What was planned</h2>
{plan_html(report.plan)}
</body>
</html>
"""


def legend(colours: Mapping[str, str]) -> str:
    return "".join(
        f'<span style="margin-right:1.2em;white-space:nowrap"><span style="color:{colour}">■</span>'
        f" {escape(name)}</span> "
        for name, colour in colours.items()
    )


def _workers_table(report: Report) -> str:
    def row(tag: str, *cells: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    rows = [row("th", "worker", *summaries.OUTCOMES, "straggler")]
    for name, counts in sorted(report.workers.items()):
        numbers = (f"{counts.get(outcome, 0):,}" for outcome in summaries.OUTCOMES)
        rows.append(row("td", name, *numbers, report.stragglers.get(name, "")))
    return f'<table class="counts">{"".join(rows)}</table>'
