"""The account of a finished run."""

from __future__ import annotations

import dataclasses
import json
import os
from typing import TYPE_CHECKING, Any

from gcepc_storage.errors import InputError
from gcepc_storage.location import Location

from .coding.scheme import Scheme
from .planning.plan import Plan

if TYPE_CHECKING:
    from .runtime.record import Record


@dataclasses.dataclass(frozen=True, repr=False)
class Report:
    """What happened during a run. Times are in seconds from its start.

    Attributes
    ----------
    plan : Plan
        The plan that ran.
    seconds : float
    bound : float
        Every entry is within `bound`·‖a_i‖·‖b_j‖ of the truth, plus the rounding of its dtype.
        It is 0 for an exact integer product.
    amplification : float
        The most that decoding magnified rounding errors.
    tiles, tiles_resumed : int
        The tiles of the product, and those of them that an earlier run had finished.
    stragglers : dict
        The workers that fell behind, by address: "overtaken" by a spare task, "late" past their
        deadline, "silent" from the start, or "lost".
    workers : dict
        For each worker, how many of its tasks were "used", "unused", "withdrawn", "lost" and
        "failed".
    timeline : list of dict
        The last 20,000 tasks: worker, stage, round, slot, spare, start, end and outcome.
    decodes : list of dict
        The last 20,000 decodes: round, time, responses, used and amplification.
    """

    plan: Plan
    seconds: float
    bound: float
    amplification: float
    tiles: int
    tiles_resumed: int
    stragglers: dict[str, str]
    workers: dict[str, dict[str, int]]
    timeline: list[dict[str, Any]]
    decodes: list[dict[str, Any]]

    @property
    def scheme(self) -> Scheme:
        return self.plan.scheme

    @property
    def tolerance(self) -> int:
        """How many workers could have stalled without any time-out being needed."""
        return self.plan.stragglers

    def to_dict(self) -> dict[str, Any]:
        """The report as JSON values."""
        plain = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return plain | {"plan": self.plan.to_dict(), "tolerance": self.tolerance}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the report as JSON, or as one self-contained HTML page, by the suffix of `path`."""
        location = report_location(path)
        if location.name.lower().endswith(".json"):
            location.write(json.dumps(self.to_dict(), indent=1).encode())
        else:
            from .display.html import report_page

            location.write(report_page(self).encode())

    def plot(self, ax: Any = None) -> Any:
        """Draw a timeline for each worker with Matplotlib, on `ax` if given; return the axes."""
        from .display.plot import plot_timeline

        return plot_timeline(self, ax)

    def __repr__(self) -> str:
        from .display.text import report_text

        return report_text(self)

    def _repr_html_(self) -> str:
        from .display.html import report_html

        return report_html(self)


def report_location(path: str | os.PathLike[str]) -> Location:
    location = Location(path)
    if not location.name.lower().endswith((".json", ".html", ".htm")):
        raise InputError(f"A report is saved as .json or .html, and {location} is neither.")
    return location


def report_of(record: Record, plan: Plan) -> Report:
    return Report(
        plan=plan,
        seconds=record.now(),
        bound=record.bound,
        amplification=record.amplification,
        tiles=record.tiles,
        tiles_resumed=record.tiles_resumed,
        stragglers=dict(record.stragglers),
        workers={name: dict(counts) for name, counts in record.workers.items()},
        timeline=list(record.timeline),
        decodes=list(record.decodes),
    )
