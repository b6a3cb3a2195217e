"""Choosing the scheme, the tiles and the bands: the fastest that fit and are accurate enough."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from dask.utils import format_bytes

from gcepc_storage.errors import AccuracyError, BudgetError, InputError

from ..coding.code import code_of
from ..coding.decoder import Accuracy, minimal_decoding
from ..coding.scheme import Scheme, surviving
from . import cuts
from .accuracy import accurate_bands, depth_model
from .budget import Budget, budget_for, line_bytes
from .cost import Cost, Setting
from .layout import Layout
from .numerics import Numerics, numerics_for
from .workload import Operand, Requirements, Resources, Workload

Grid = tuple[Sequence[range], Sequence[range]]

_COUNTS = sorted({size << power for size in (1, 3) for power in range(18)})
_COARSE = 3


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
    return sorted([first, *others], key=lambda choice: choice.cost.seconds)


def _best_for(
    scheme: Scheme,
    load: Workload,
    resources: Resources,
    requirements: Requirements,
    grid: Grid | None,
) -> Choice:
    a, b, code = load.a, load.b, code_of(scheme)
    numerics = numerics_for(a, b, code.mixes, requirements.rtol)
    overhead = a.read_overhead + b.read_overhead
    budget = budget_for(resources, overhead, dense=not (a.sparse or b.sparse))
    symmetric = load.gram and (
        not requirements.tiles or requirements.tiles[0] == requirements.tiles[1]
    )
    multiples = (math.lcm(scheme.k_a, scheme.k_b),) * 2 if symmetric else (scheme.k_a, scheme.k_b)
    fewest = minimal_decoding(code, Accuracy())
    assert fewest is not None
    setting = Setting(
        load, scheme, len(fewest.slots), numerics, budget, resources.workers, symmetric
    )
    cost = functools.partial(Cost, setting)
    least = [len(panels) for panels in grid] if grid else [1, 1]
    down, across = map(_counts, (a, b), multiples, requirements.tiles or (None, None), least)
    lanes = resources.workers * budget.lanes
    options = {*_COUNTS[:24], *(lanes * i for i in (1, 2, 3, 4, 6, 8))}
    most_bands = min(max(1, a.height), 4096 + 8 * lanes)
    band_counts = np.array(sorted(count for count in options if count <= most_bands))
    best = _search(cost, down, None if symmetric else across, band_counts)
    if best is None:
        raise _too_large(
            load, int(down[-1]), int(across[-1]), numerics, budget, resources, requirements
        )

    # Balancing entries makes some panels wider than the rest; their lines must still fit.
    widest = budget.room // (4 * line_bytes(1, 1, scheme, numerics))
    panels = [
        _panels(load, side, count, multiple, kept, widest, bool(requirements.tiles))
        for side, count, multiple, kept in zip(
            (a, b), best[:2], multiples, grid or (None, None), strict=True
        )
    ]
    run, depth = depth_model(load, scheme, budget, panels)
    row_bands = cuts.balanced([a.profile.rows, b.profile.rows], best[2])
    row_bands, accuracy = accurate_bands(row_bands, code, numerics, depth)
    for side in a, b:
        most = cuts.entries_within(side.profile.rows, row_bands)[1]
        row_bands = [band for band, entries in zip(row_bands, most, strict=True) if entries]
    final = cost(len(panels[0]), len(panels[1]), max(1, len(row_bands)))
    layout = Layout(
        load=load,
        scheme=scheme,
        numerics=numerics,
        budget=budget,
        accuracy=accuracy,
        run=run,
        a_panels=panels[0],
        b_panels=panels[1],
        bands=row_bands,
        symmetric=symmetric,
        retile=(bool(final.reads[0][2]), bool(final.reads[-1][2])),
        task_seconds=float(final.task_seconds),
        sum_seconds=float(final.sum_seconds),
    )
    healthy = minimal_decoding(code, accuracy)
    assert healthy is not None
    return Choice(layout, final, len(healthy.slots), 0.0 if numerics.exact else healthy.bound)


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
    load: Workload,
    m: int,
    n: int,
    numerics: Numerics,
    budget: Budget,
    resources: Resources,
    requirements: Requirements,
) -> BudgetError:
    height, width = -(-load.a.width // m), -(-load.b.width // n)
    needed = 2 * line_bytes(height, width, requirements.scheme or Scheme(), numerics)
    if not load.sparse:
        needed += height * width * numerics.working.itemsize
    return BudgetError(
        f"A task for one {height:,} × {width:,} tile needs at least "
        f"{format_bytes(budget.worker_bytes(needed))} on its worker, which is allowed "
        f"{format_bytes(resources.memory)}. Raise memory (--memory)"
        + (", or ask for more tiles." if requirements.tiles else ".")
    )
