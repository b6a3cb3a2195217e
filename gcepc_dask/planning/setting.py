"""All that is settled about a product before its method and its tiling."""

from __future__ import annotations

import dataclasses

from ..coding.scheme import Scheme, mixes
from .budget import Budget
from .numerics import Numerics
from .summation import Summation
from .workload import Workload


@dataclasses.dataclass(frozen=True)
class Setting:
    workload: Workload
    scheme: Scheme
    responses: int
    """Tasks of each round that a healthy cluster computes."""
    numerics: Numerics
    budget: Budget
    workers: int
    mirrored: bool
    """Whether only tiles on and above the diagonal are computed."""
    summation: Summation = dataclasses.field(default_factory=Summation)
    spans_panels: bool = False
    """Whether one task goes through all of B's panels, as `top_k` likes."""

    @property
    def undivided(self) -> bool:
        """Whether a response, in a layout of one band, is all of a tile's sum."""
        return not mixes(self.scheme) and self.scheme.k_p == 1

    @property
    def at_one_go(self) -> bool:
        """Whether, beyond that, `rtol` lets a task add all of an entry's products in one sum."""
        return self.undivided and not self.summation.rows_per_sum

    @property
    def cell_bytes(self) -> int:
        return self.summation.cell_bytes(self.numerics)
