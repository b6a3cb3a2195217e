"""The figures of a finished run. `Report` documents them, and adds the ways to show them."""

from __future__ import annotations

import dataclasses
from typing import Any, Self

from ..cluster.record import Record
from ..coding.scheme import Scheme
from ..planning.plan import Plan


@dataclasses.dataclass(frozen=True, repr=False)
class RunFigures:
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

    @classmethod
    def of(cls, record: Record, plan: Plan) -> Self:
        return cls(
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
