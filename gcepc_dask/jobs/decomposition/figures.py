"""The figures of a finished decomposition. `DecompositionReport` documents and shows them."""

from __future__ import annotations

import dataclasses
from typing import Any, Self

import numpy as np

from ...cluster.record import Record
from .job import Found
from .request import Request
from .solving import Route


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class DecompositionFigures(Route):
    tol: float
    residuals: np.ndarray
    resolution: float
    rank: int | None
    seconds: float
    tolerance: int
    stragglers: dict[str, str]
    workers: dict[str, dict[str, int]]
    worker_names: dict[str, str]
    silences: dict[str, float]

    @classmethod
    def of(cls, found: Found, request: Request, record: Record) -> Self:
        return cls(
            **vars(dataclasses.replace(found.route, passes=found.passes)),
            tol=request.tol,
            residuals=found.residuals,
            resolution=found.resolution,
            rank=found.rank,
            seconds=record.now(),
            tolerance=found.tolerance,
            stragglers=dict(record.stragglers),
            workers={name: dict(counts) for name, counts in record.workers.items()},
            worker_names=dict(record.names),
            silences=dict(record.silences),
        )

    def to_dict(self) -> dict[str, Any]:
        """The report as JSON values."""
        return dataclasses.asdict(self) | {"residuals": self.residuals.tolist()}
