"""Choosing the scheme, the tiles and the bands: the fastest that fit and are accurate enough."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from dask.utils import format_bytes

from gcepc_storage.errors import AccuracyError, BudgetError, InputError

from ..coding.code import code_of
from ..coding.decoder import Accuracy, minimal_decoding
from ..coding.scheme import Scheme, surviving
from ..kernels.rules import SEARCH_WIDTH
from . import cuts
from .accuracy import accurate_bands, depth_model
from .budget import budget_for
from .cost import FAN_IN, Cost
from .layout import Layout
from .method_costs import cost_of
from .numerics import numerics_for
from .setting import Setting
from .summation import Summation, unmixed_depth, unmixed_summation
from .workload import Operand, Requirements, Resources, Workload


@dataclasses.dataclass(frozen=True)
class Grid:
    """The panels that an earlier run began to fill."""

    panels: tuple[Sequence[range], Sequence[range]]
    symmetric: bool


_COUNTS = sorted({size << power for size in (1, 3, 5, 7) for power in range(18)})
_COARSE = 5
# Tiles that each keep a best of their own write entries that are later dropped.
_CANDIDATES_PENALTY = 1.5


@dataclasses.dataclass(frozen=True)
class Choice:
    layout: Layout
    cost: Cost
    responses: int
    """Tasks of each round that a healthy cluster computes."""
    bound: float
    """The error bound that those reach."""


def choose(
    load: Workload, resources: Resources, requirements: Requirements, grid: Grid | None = None
) -> Choice:
    """The fastest way to run `load`. `grid` holds panels that an earlier run began to fill."""
    return rank(load, resources, requirements, grid)[0]


def rank(
    load: Workload, resources: Resources, requirements: Requirements, grid: Grid | None = None
) -> list[Choice]:
    """The best layout for each scheme worth considering, the chosen one first."""
    stragglers = requirements.stragglers_on(resources.workers)
    replication = Scheme(groups=stragglers + 1)
    first = _best_for(requirements.scheme or replication, load, resources, requirements, grid)
    codes = Scheme(k_a=2), Scheme(k_a=2, k_b=2), Scheme(k_p=2, delta_p=2), Scheme(k_p=3, delta_p=2)
    others = []
    for scheme in (replication, *(surviving(code, stragglers) for code in codes)):
        if scheme != first.layout.scheme and scheme.workers <= resources.workers:
            with contextlib.suppress(AccuracyError, BudgetError, InputError):
                Requirements(scheme, tiles=requirements.tiles).check()
                others.append(_best_for(scheme, load, resources, requirements, grid))
    if requirements.scheme:
        return [first, *sorted(others, key=lambda choice: choice.cost.seconds)]
    if load.query.selects:
        # Only unmixed tasks can select without writing partial sums.
        return [first]
    return sorted([first, *others], key=lambda choice: choice.cost.seconds)


def may_mirror(load: Workload, requirements: Requirements) -> bool:
    """Whether the answer is symmetric, and the tiles that were asked for allow using that."""
    tiles = requirements.tiles
    return load.gram and not load.query.top_k and (not tiles or tiles[0] == tiles[1])


def _settings(
    scheme: Scheme,
    load: Workload,
    resources: Resources,
    requirements: Requirements,
    grid: Grid | None,
) -> Iterator[Setting]:
    a, b, code = load.a, load.b, code_of(scheme)
    numerics = numerics_for(a, b, code.mixes, requirements.rtol, load.query)
    # In AᵀA, both sides read through one set of buffers.
    overhead = a.read_overhead + b.read_overhead * (not load.gram)
    budget = budget_for(resources, overhead, dense=not (a.sparse or b.sparse))
    fewest = minimal_decoding(code, Accuracy())
    assert fewest is not None
    symmetric = grid.symmetric if grid else may_mirror(load, requirements)
    summation = Summation() if code.mixes else unmixed_summation(load, numerics)
    base = Setting(
        load, scheme, len(fewest.slots), numerics, budget, resources.workers, symmetric, summation
    )
    for setting in base.variants(bool(requirements.tiles)):
        if setting.method != "join" or not symmetric:
            yield setting
        elif not (grid or requirements.tiles):
            # A bucket serves a whole row of tiles.
            yield dataclasses.replace(setting, symmetric=False)


def _multiples(setting: Setting) -> tuple[int, int]:
    k_a, k_b = setting.scheme.k_a, setting.scheme.k_b
    return (math.lcm(k_a, k_b),) * 2 if setting.symmetric else (k_a, k_b)


def _best_for(
    scheme: Scheme,
    load: Workload,
    resources: Resources,
    requirements: Requirements,
    grid: Grid | None,
) -> Choice:
    found, refusal = [], None
    least = [len(panels) for panels in grid.panels] if grid else [1, 1]
    for setting in _settings(scheme, load, resources, requirements, grid):
        forced = requirements.tiles or (None, None)
        down, across = map(_counts, (load.a, load.b), _multiples(setting), forced, least)
        cost = functools.partial(cost_of, setting)
        if best := _search(cost, down, None if setting.symmetric else across, _bands(setting)):
            merged = load.query.top_k and not setting.whole_rows and setting.undivided
            seconds = float(cost(*best).seconds) * (_CANDIDATES_PENALTY if merged else 1)
            found.append((seconds, setting, best))
        elif refusal is None:
            refusal = _too_large(setting, down[-1], across[-1], resources, requirements)
    if refusal and not found:
        raise refusal
    _, setting, counts = min(found, key=lambda option: option[0])
    return _choice(setting, counts, grid, bool(requirements.tiles))


def _bands(setting: Setting) -> np.ndarray:
    """The numbers of bands to try."""
    if setting.method != "panels" or (setting.load.query.selects and setting.undivided):
        return np.array([1])
    lanes = setting.workers * setting.budget.lanes
    options = {*_COUNTS[:44], *(lanes * i for i in (1, 2, 3, 4, 6, 8))}
    most = min(max(1, setting.load.a.height), 4096 + 8 * lanes)
    return np.array(sorted(count for count in options if count <= most))


def _choice(
    setting: Setting, counts: tuple[int, int, int], grid: Grid | None, forced: bool
) -> Choice:
    """Cut the operands into about so many panels and bands."""
    load, scheme, numerics, code = (
        setting.load,
        setting.scheme,
        setting.numerics,
        code_of(setting.scheme),
    )
    # Balancing entries makes some panels wider than the rest; their lines must still fit.
    widest = int(setting.budget.room // (4 * setting.line_bytes(1, 1)))
    widest = min(widest, SEARCH_WIDTH) if setting.method == "search" else widest
    kept = grid.panels if grid else (None, None)
    panels = [
        _panels(load, side, count, multiple, earlier, widest, forced)
        for side, count, multiple, earlier in zip(
            (load.a, load.b), counts[:2], _multiples(setting), kept, strict=True
        )
    ]
    if code.mixes:
        run, depth = depth_model(load, scheme, setting.budget, panels)
        setting = dataclasses.replace(setting, summation=Summation(run))
    else:
        depth = unmixed_depth(load, scheme, setting.summation)
    bands = cuts.balanced([load.a.profile.rows, load.b.profile.rows], counts[2])
    bands, accuracy = accurate_bands(bands, code, numerics, depth)
    # A shifted column has entries in every row.
    for side in () if load.query.centred else (load.a, load.b):
        most = cuts.entries_within(side.profile.rows, bands)[1]
        bands = [band for band, entries in zip(bands, most, strict=True) if entries]
    if len(bands) > 1:
        setting = dataclasses.replace(setting, method="panels", whole_rows=False)
    cost = cost_of(setting, len(panels[0]), len(panels[1]), max(1, len(bands)))
    pieces = int(cost.pieces)
    # Pieces are further terms of a tile's sum.
    deeper = dataclasses.replace(accuracy, depth=accuracy.depth + 2 * (FAN_IN + pieces))
    if pieces > 1 and minimal_decoding(code, deeper):
        accuracy = deeper
    else:
        pieces = 1
    layout = Layout(
        setting=setting,
        accuracy=accuracy,
        a_panels=panels[0],
        b_panels=panels[1],
        bands=bands,
        retile=(bool(cost.reads[0][2]), bool(cost.reads[-1][2])),
        task_seconds=float(cost.task_seconds),
        sum_seconds=float(cost.sum_seconds),
        pieces=pieces,
    )
    healthy = minimal_decoding(code, accuracy)
    assert healthy is not None
    return Choice(layout, cost, len(healthy.slots), numerics.bound(healthy.bound))


def _search(
    cost: Callable[..., Cost], down: np.ndarray, across: np.ndarray | None, bands: np.ndarray
) -> tuple[int, int, int] | None:
    """The cheapest counts that fit, on a coarse grid and then a fine one. No `across`: m = n."""

    def cheapest(axes: list[np.ndarray]) -> list[int] | None:
        grids = np.meshgrid(*axes, indexing="ij")
        found = cost(grids[0], grids[-2], grids[-1])
        at = np.argmin(np.where(found.fits, found.seconds, np.inf))
        return [int(grid.flat[at]) for grid in grids] if found.fits.flat[at] else None

    axes = [axis for axis in (down, across, bands) if axis is not None]
    best = cheapest([np.union1d(axis[::_COARSE], axis[-1:]) for axis in axes])
    if best is None:
        return None
    places = (int(np.searchsorted(axis, count)) for axis, count in zip(axes, best, strict=True))
    reach = 2 * _COARSE
    best = cheapest(
        [axis[max(0, i - reach) : i + reach] for axis, i in zip(axes, places, strict=True)]
    )
    return (best[0], best[-2], best[-1]) if best else None


def _counts(side: Operand, multiple: int, forced: int | None, least: int) -> np.ndarray:
    """The numbers of panels to try for one operand."""
    if forced:
        return np.array([forced])
    counts = {min(count * least, max(1, side.width)) for count in _COUNTS}
    return np.array(sorted({-(-count // multiple) * multiple for count in counts}))


def _panels(
    load: Workload,
    side: Operand,
    count: int,
    multiple: int,
    kept: Sequence[range] | None,
    widest: int,
    forced: bool,
) -> list[range]:
    longest = max(1, -(-side.width // count))
    if not load.sparse:
        return cuts.capped(kept, longest, multiple) if kept else _even(side, count)
    widest = max(longest, widest)
    if kept:
        return cuts.capped(kept, longest if count > len(kept) else widest, multiple)
    panels = cuts.capped(cuts.balanced([side.profile.cols], count), widest, multiple)
    uneven = max(map(len, panels)) > 1.1 * longest and not (forced and len(panels) != count)
    return panels if uneven else _even(side, count)


def _even(side: Operand, count: int) -> list[range]:
    return cuts.even(side.width, count, side.grain)


def _too_large(
    setting: Setting, m: int, n: int, resources: Resources, requirements: Requirements
) -> BudgetError:
    load = setting.load
    height, width = int(-(-load.a.width // m)), int(-(-load.b.width // n))
    needed = 2 * setting.line_bytes(height, width)
    if not load.sparse:
        needed += height * width * setting.cell_bytes
    return BudgetError(
        f"A task for one {height:,} × {width:,} tile needs at least "
        f"{format_bytes(int(setting.budget.worker_bytes(needed)))} on its worker, which is allowed "
        f"{format_bytes(resources.memory)}. Raise memory (--memory)"
        + (", or ask for more tiles." if requirements.tiles else ".")
    )
