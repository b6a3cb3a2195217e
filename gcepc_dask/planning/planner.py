"""Choosing the scheme, method, tiles and bands: the fastest that fit and are accurate enough."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from dask.utils import format_bytes

from gcepc_storage.errors import AccuracyError, BudgetError, InputError

from ..coding.code import code_of
from ..coding.decoder import Accuracy, minimal_decoding
from ..coding.scheme import Scheme, surviving
from . import cuts, grids
from .accuracy import accurate_bands, depth_model
from .budget import budget_for
from .clock import Clock
from .cost import FAN_IN
from .grids import Grid
from .layout import Layout
from .model import Model
from .numerics import numerics_for
from .setting import Setting
from .summation import Summation, unmixed_depth, unmixed_summation
from .workload import Requirements, Resources, Workload

_CODES = Scheme(k_a=2), Scheme(k_a=2, k_b=2), Scheme(k_p=2, delta_p=2), Scheme(k_p=3, delta_p=2)


@dataclasses.dataclass(frozen=True)
class Begun:
    """The panels that an earlier run began to fill."""

    panels: tuple[Sequence[range], Sequence[range]]
    mirrored: bool


@dataclasses.dataclass(frozen=True)
class Choice:
    layout: Layout
    clock: Clock
    bound: float
    """The error bound on a healthy cluster."""

    @property
    def seconds(self) -> float:
        return float(self.clock.seconds)


@dataclasses.dataclass(frozen=True)
class Planner:
    workload: Workload
    resources: Resources
    requirements: Requirements
    methods: Sequence[type[Model]]
    begun: Begun | None = None

    def rank(self) -> list[Choice]:
        """The best layout for each scheme worth considering, the chosen one first."""
        given = self.requirements.scheme
        stragglers = self.requirements.stragglers_on(self.resources.workers)
        replication = Scheme(groups=stragglers + 1)
        first = self._best_for(given or replication)
        if self.workload.query.selects and not given:
            # Only unmixed tasks can select without writing partial sums.
            return [first]
        others = []
        for scheme in (replication, *(surviving(code, stragglers) for code in _CODES)):
            if scheme != first.layout.scheme and scheme.workers <= self.resources.workers:
                with contextlib.suppress(AccuracyError, BudgetError, InputError):
                    Requirements(scheme, tiles=self.requirements.tiles).check()
                    others.append(self._best_for(scheme))
        if given:
            return [first, *sorted(others, key=lambda choice: choice.seconds)]
        return sorted([first, *others], key=lambda choice: choice.seconds)

    @property
    def may_mirror(self) -> bool:
        """Whether the answer is symmetric, and the tiles that were asked for allow using that."""
        tiles, query = self.requirements.tiles, self.workload.query
        return self.workload.gram and query.symmetric and (not tiles or tiles[0] == tiles[1])

    @property
    def _may_rank_both_ways(self) -> bool:
        """Whether `top_k` is of symmetric entries, and both sides can have the same panels."""
        tiles, query = self.requirements.tiles, self.workload.query
        alike = not tiles or tiles[0] == tiles[1]
        alike &= not self.begun or self.begun.panels[0] == self.begun.panels[1]
        return bool(query.top_k) and self.workload.gram and query.metric.symmetric and alike

    def _setting(self, scheme: Scheme) -> Setting:
        workload, code = self.workload, code_of(scheme)
        a, b = workload.a, workload.b
        numerics = numerics_for(a, b, code.mixes, self.requirements.rtol, workload.query)
        # In AᵀA, both sides read through one set of buffers.
        overhead = a.read_overhead + b.read_overhead * (not workload.gram)
        fewest = minimal_decoding(code, Accuracy())
        assert fewest is not None
        return Setting(
            workload=workload,
            scheme=scheme,
            responses=len(fewest.slots),
            numerics=numerics,
            budget=budget_for(self.resources, overhead, dense=not (a.sparse or b.sparse)),
            workers=self.resources.workers,
            mirrored=self.begun.mirrored if self.begun else self.may_mirror,
            summation=Summation() if code.mixes else unmixed_summation(workload, numerics),
        )

    def _options(self, scheme: Scheme) -> Iterator[tuple[type[Model], Setting]]:
        """Each method that suits the job, with each setting that it could run under."""
        base, tiles = self._setting(scheme), self.requirements.tiles
        spanning = [False]
        if base.undivided and self.workload.query.top_k:
            spanning = [True] if tiles else [True, False]
        for method in self.methods:
            mirrored = base.mirrored and method.mirrors
            if method.suits(base) and (mirrored == base.mirrored or not (self.begun or tiles)):
                for spans in spanning:
                    yield method, dataclasses.replace(base, mirrored=mirrored, spans_panels=spans)
            if method.ranks_both_ways and self._may_rank_both_ways and method.suits(base):
                yield method, dataclasses.replace(base, mirrored=True)

    def _best_for(self, scheme: Scheme) -> Choice:
        found, refusal = [], None
        operands, forced = (self.workload.a, self.workload.b), self.requirements.tiles
        least = [len(panels) for panels in self.begun.panels] if self.begun else [1, 1]
        for method, setting in self._options(scheme):
            down, across = map(
                grids.panel_counts, operands, _multiples(setting), forced or (None, None), least
            )
            clock, bands = functools.partial(method.clock, setting), _band_counts(method, setting)
            if grid := grids.cheapest(clock, down, across, bands, square=setting.mirrored):
                seconds = float(clock(*grid).seconds)
                apart = setting.undivided and not (setting.spans_panels or setting.mirrored)
                if self.workload.query.top_k and apart:
                    seconds *= method.candidates_penalty
                found.append((seconds, method, setting, grid))
            elif refusal is None:
                refusal = self._too_large(method, setting, down[-1], across[-1])
        if refusal and not found:
            raise refusal
        return self._choice(*min(found, key=lambda option: option[0])[1:])

    def _panels(self, method: type[Model], setting: Setting, grid: Grid) -> list[list[range]]:
        # Balancing entries makes some panels wider than the rest; their sides must still fit.
        widest = int(setting.budget.room // (4 * method.memory_model.side_bytes(setting, 1, 1)))
        cut = functools.partial(
            grids.panels,
            sparse=self.workload.sparse,
            widest=min(widest, method.widest_panel),
            forced=bool(self.requirements.tiles),
        )
        begun = self.begun.panels if self.begun else ((), ())
        operands = self.workload.a, self.workload.b
        return list(map(cut, operands, (grid.down, grid.across), _multiples(setting), begun))

    def _choice(self, method: type[Model], setting: Setting, grid: Grid) -> Choice:
        """Cut the operands into about so many panels and bands."""
        workload, scheme, code = self.workload, setting.scheme, code_of(setting.scheme)
        panels = self._panels(method, setting, grid)
        if code.mixes:
            run, depth = depth_model(workload, scheme, setting.budget, panels)
            setting = dataclasses.replace(setting, summation=Summation(run))
        else:
            depth = unmixed_depth(workload, scheme, setting.summation)
        bands = cuts.balanced([workload.a.profile.rows, workload.b.profile.rows], grid.bands)
        bands, accuracy = accurate_bands(bands, code, setting.numerics, depth)
        # A shifted column has entries in every row.
        for operand in () if workload.query.metric.fills_zeros else (workload.a, workload.b):
            most = cuts.entries_within(operand.profile.rows, bands).most
            bands = [band for band, entries in zip(bands, most, strict=True) if entries]
        if len(bands) > 1:
            method = next(method for method in self.methods if method.takes_bands)
            mirrored = setting.mirrored and not workload.query.top_k
            setting = dataclasses.replace(setting, mirrored=mirrored, spans_panels=False)
        clock = method.clock(setting, len(panels[0]), len(panels[1]), max(1, len(bands)))
        # A selection in one band writes no partial sums.
        divisible = setting.undivided and (len(bands) > 1 or not workload.query.selects)
        pieces = int(clock.pieces) if method.takes_bands and divisible else 1
        # Pieces are further terms of a tile's sum.
        deeper = dataclasses.replace(accuracy, depth=accuracy.depth + 2 * (FAN_IN + pieces))
        if pieces > 1 and minimal_decoding(code, deeper):
            accuracy = deeper
        else:
            pieces = 1
        healthy = minimal_decoding(code, accuracy)
        assert healthy is not None
        rtol = self.requirements.rtol
        numerics = setting.numerics.with_slack(healthy.bound, rtol, workload.a, workload.b)
        layout = Layout(
            setting=dataclasses.replace(setting, numerics=numerics),
            method=method,
            accuracy=accuracy,
            a_panels=panels[0],
            b_panels=panels[1],
            bands=bands,
            retiled=(bool(clock.cost.reads[0].retiled), bool(clock.cost.reads[-1].retiled)),
            task_seconds=float(clock.task_seconds),
            sum_seconds=float(clock.sum_seconds),
            pieces=pieces,
        )
        return Choice(layout, clock, numerics.bound(healthy.bound))

    def _too_large(self, method: type[Model], setting: Setting, m: int, n: int) -> BudgetError:
        height, width = int(-(-self.workload.a.width // m)), int(-(-self.workload.b.width // n))
        needed = 2 * method.memory_model.side_bytes(setting, height, width)
        if not self.workload.sparse:
            needed += height * width * setting.cell_bytes
        return BudgetError(
            f"A task for one {height:,} × {width:,} tile needs at least "
            f"{format_bytes(int(setting.budget.worker_bytes(needed)))} on its worker, which is "
            f"allowed {format_bytes(self.resources.memory)}. Raise memory (--memory)"
            + (", or ask for more tiles." if self.requirements.tiles else ".")
        )


def _multiples(setting: Setting) -> tuple[int, int]:
    """What the numbers of A's and of B's panels must be multiples of."""
    k_a, k_b = setting.scheme.k_a, setting.scheme.k_b
    return (math.lcm(k_a, k_b),) * 2 if setting.mirrored else (k_a, k_b)


def _band_counts(method: type[Model], setting: Setting) -> np.ndarray:
    if not method.takes_bands or (setting.workload.query.selects and setting.undivided):
        return np.array([1])
    return grids.band_counts(setting.workload.a.height, setting.workers * setting.budget.lanes)
