"""What reading an operand's panels costs, in place or from a copy that is re-tiled first."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from . import rates
from .budget import HELD_COPIES, Budget
from .workload import Operand


class Reading(NamedTuple):
    seconds: Any
    nbytes: Any
    retiled: Any


def byte_seconds(*operands: Operand) -> float:
    return rates.REMOTE_BYTE if any(operand.remote for operand in operands) else rates.READ_BYTE


def retiling_seconds(operand: Operand, panels: Any) -> Any:
    """To copy an operand to row-major tiles, in so many panels."""
    rate = byte_seconds(operand)
    size = operand.entries * operand.entry_bytes + 16.0 * operand.height * operand.sparse * panels
    each = rates.SPLIT_ENTRY * operand.sparse
    if operand.column_major:
        size, each = size + operand.entries * (operand.entry_bytes + 4), rates.SHUFFLE_ENTRY
    moving = size * (rate + max(rate, rates.WRITE_BYTE))
    return moving + operand.entries * each + 4 * rates.TASK_LATENCY


def reading(operand: Operand, panels: Any, bands: Any, passes: Any, budget: Budget) -> Reading:
    """For every panel `passes` times, in the cheaper way."""
    rate, size = byte_seconds(operand), float(operand.entries * operand.entry_bytes)
    offsets = 16.0 * operand.height * operand.sparse
    if operand.column_major:
        waste = bands
        work = operand.entries * (rates.TRANSPOSE_ENTRY + rates.FILTER_ENTRY * (bands > 1) * bands)
        # A panel that is not held at once would be scanned again for every slab.
        work = np.where(6 * (size / panels + offsets) > budget.room / HELD_COPIES, np.inf, work)
    else:
        grains = -(-operand.width // operand.grain)
        # A panel that ends inside a grain shares it with the next, and both read all of it.
        waste = (grains + panels - np.gcd(grains, panels.astype(np.int64))) / max(1, grains)
        work = operand.entries * rates.FILTER_ENTRY * waste * (waste > 1) * operand.sparse
    in_place_bytes, copy_bytes = size * waste + offsets * panels, size + offsets * panels
    in_place = passes * (in_place_bytes * rate + work)
    from_copy = passes * copy_bytes * rate + retiling_seconds(operand, panels)
    scanning = passes * panels * operand.height * operand.sparse * rates.SCAN_ROW
    retiled = from_copy < in_place
    nbytes = np.where(retiled, size + passes * copy_bytes, passes * in_place_bytes)
    return Reading(np.minimum(in_place, from_copy) + scanning, nbytes, retiled)
