"""The numbers of panels and bands that the planner tries, and the panels for a number."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from . import cuts
from .clock import Clock
from .workload import Operand

_COUNTS = sorted({size << power for size in (1, 3, 5, 7) for power in range(18)})
_COARSE = 5


class Grid(NamedTuple):
    down: int
    across: int
    bands: int


def panel_counts(operand: Operand, multiple: int, forced: int | None, least: int) -> np.ndarray:
    if forced:
        return np.array([forced])
    counts = {min(count * least, max(1, operand.width)) for count in _COUNTS}
    return np.array(sorted({-(-count // multiple) * multiple for count in counts}))


def band_counts(height: int, lanes: int) -> np.ndarray:
    options = {*_COUNTS[:44], *(lanes * i for i in (1, 2, 3, 4, 6, 8))}
    most = min(max(1, height), 4096 + 8 * lanes)
    return np.array(sorted(count for count in options if count <= most))


def cheapest(
    clock: Callable[[Any, Any, Any], Clock],
    down: np.ndarray,
    across: np.ndarray,
    bands: np.ndarray,
    square: bool,
) -> Grid | None:
    """The fastest counts that fit, first among a few and then among those near the best.

    A task that takes more memory than helps it counts as so much slower.
    """

    def best_of(axes: list[np.ndarray]) -> list[int] | None:
        counts = np.meshgrid(*axes, indexing="ij")
        found = clock(counts[0], counts[-2], counts[-1])
        memory = found.cost.memory
        fits = np.broadcast_to(memory.fits, counts[0].shape)
        at = np.argmin(np.where(fits, found.seconds * np.maximum(1, memory.excess), np.inf))
        return [int(count.flat[at]) for count in counts] if fits.flat[at] else None

    axes = [down, bands] if square else [down, across, bands]
    best = best_of([np.union1d(axis[::_COARSE], axis[-1:]) for axis in axes])
    if best is None:
        return None
    places = (int(np.searchsorted(axis, count)) for axis, count in zip(axes, best, strict=True))
    reach = 2 * _COARSE
    best = best_of([x[max(0, i - reach) : i + reach] for x, i in zip(axes, places, strict=True)])
    return Grid(best[0], best[-2], best[-1]) if best else None


def panels(
    operand: Operand,
    count: int,
    multiple: int,
    begun: Sequence[range],
    *,
    sparse: bool,
    widest: int,
    forced: bool,
) -> list[range]:
    """About `count` panels, or if it is `forced` exactly so many. `begun` ones are only split."""
    longest = max(1, -(-operand.width // count))
    if begun:
        may_stay = sparse and count <= len(begun)
        return cuts.capped(begun, max(longest, widest) if may_stay else longest, multiple)
    if sparse:
        found = cuts.balanced([operand.profile.cols], count)
        found = cuts.capped(found, max(longest, widest), multiple)
        if max(map(len, found)) > 1.1 * longest and not (forced and len(found) != count):
            return found
    return cuts.even(operand.width, count, operand.grain)
