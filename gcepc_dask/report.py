"""The account of a finished run."""

from __future__ import annotations

import json
import os
from typing import Any

from gcepc_storage.errors import InputError
from gcepc_storage.places.location import Location

from .display import summaries
from .display.html import html_table, report_page
from .display.plot import plot_timeline
from .display.text import text_table
from .jobs.figures import RunFigures


class Report(RunFigures):
    """What happened during a run. Times are in seconds from its start.

    Attributes
    ----------
    plan : Plan
        The plan that ran.
    operands : list of str
    output : str
        Their shapes, and where they are.
    seconds : float
    bound : float
        Every entry is within `bound`·‖a_i‖·‖b_j‖ of the truth, plus the rounding of its dtype.
        It is 0 for an exact integer product.
    amplification : float
        The most that decoding magnified rounding errors.
    tiles, tiles_resumed : int
        The tiles that the product is computed in, and those that an earlier run had finished.
        With `top_k` one spans a row of ``plan.tiles``, and mirror images do not count.
    stragglers : dict
        The workers that fell behind, by address. Those whose heartbeats stopped were "overtaken"
        by a spare task, "late" past their deadline, or "silent" from the start. Others were "lost"
        with a task, or merely "slow". A healthy run has none.
    silences : dict
        For stragglers whose heartbeats stopped, the most seconds without one.
    worker_names : dict
        By address, the workers' own names, where they are more than a number.
    workers : dict
        For each worker, how many of its tasks were "used", "unused", "withdrawn", "lost" and
        "failed".
    timeline : list of dict
        The last 20,000 tasks: worker, stage, round, slot, spare, start, end and outcome.
    decodes : list of dict
        The last 20,000 decodes: round, time, responses, used and amplification.
    """

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the report as JSON, or as one self-contained HTML page, by the suffix of `path`."""
        location = report_location(path)
        if location.name.lower().endswith(".json"):
            location.write(json.dumps(self.to_dict(), indent=1).encode())
        else:
            location.write(report_page(self).encode())

    def plot(self, ax: Any = None) -> Any:
        """Draw a timeline for each worker with Matplotlib, on `ax` if given; return the axes."""
        return plot_timeline(self, ax)

    def __repr__(self) -> str:
        return text_table(summaries.of_report(self))

    def _repr_html_(self) -> str:
        return html_table(summaries.of_report(self))


def report_location(path: str | os.PathLike[str]) -> Location:
    location = Location(path)
    if not location.name.lower().endswith((".json", ".html", ".htm")):
        raise InputError(f"A report is saved as .json or .html, and {location} is neither.")
    return location
