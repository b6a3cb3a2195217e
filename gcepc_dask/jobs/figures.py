"""The figures of a finished run. `Report` documents them, and adds the ways to show them."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

from gcepc_storage.matrices.matrix import Matrix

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
    operands: list[str] = dataclasses.field(default_factory=list)
    output: str = ""
    worker_names: dict[str, str] = dataclasses.field(default_factory=dict)
    silences: dict[str, float] = dataclasses.field(default_factory=dict)

    @property
    def scheme(self) -> Scheme:
        """The scheme that ran."""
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
    def of(cls, record: Record, plan: Plan, operands: Sequence[Matrix], output: Matrix) -> Self:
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
            operands=[_name(matrix) for matrix in operands],
            output=_name(output),
            worker_names=dict(record.names),
            silences=dict(record.silences),
        )


def _name(matrix: Matrix) -> str:
    place = str(matrix.location or "in memory")
    if matrix.is_transposed:
        place = f"the transpose of {matrix.location or 'a matrix in memory'}"
    return f"{matrix.shape[0]:,} × {matrix.shape[1]:,}, {place}"
