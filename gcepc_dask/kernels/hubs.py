"""The longest rows of a sparse B, such as the hubs of a graph, which hold most of a scan's work.

A row of the product that meets a hub meets most of the hub's columns through it alone. Those
entries rank as the hub's own values do, so only its best need be looked at.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from gcepc_storage.compiled.jit import compiled, u64
from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block

from .quotient import Quotient, divided, entry_of

NO_HUB = -1
TABLE_BYTES = 2**22
_MOST_HUBS, _SHORTEST_HUB = 16, 256
_RUN = 16


class Hubs(NamedTuple):
    """The arrays after the first have a row for each hub. Its values are positive and finite."""

    numbers: np.ndarray
    """For each row of B, which hub it is."""
    table: np.ndarray
    """Its values, by column."""
    lengths: np.ndarray
    columns: np.ndarray
    """From the largest value down."""
    least_terms: np.ndarray
    """For each run of those columns, the least of a quotient's terms."""

    @classmethod
    def of(cls, b: Block, quotient: Quotient, wanted: bool) -> Hubs:
        lengths, width = np.diff(b.indptr), b.shape[1]
        long = np.flatnonzero(lengths >= _SHORTEST_HUB)
        most = min(_MOST_HUBS, TABLE_BYTES // (8 * max(1, width))) if wanted else 0
        longest = long[np.argsort(-lengths[long])[:most]]
        rows = [row for row in longest if _are_ordinary(b.data[b.indptr[row] : b.indptr[row + 1]])]
        runs = -(-int(lengths[rows].max(initial=0)) // _RUN)
        hubs = cls(
            numbers=np.full(b.shape[0], NO_HUB, np.int8),
            table=blocks.allocate((len(rows), width), np.float64),
            lengths=lengths[rows].astype(np.int64),
            columns=np.zeros((len(rows), runs * _RUN), np.int32),
            least_terms=np.zeros((len(rows), runs)),
        )
        for hub, row in enumerate(rows):
            own = slice(b.indptr[row], b.indptr[row + 1])
            columns, values = b.indices[own], b.data[own]
            terms = quotient.column_terms[columns] if quotient.divides else np.zeros(len(values))
            order = np.lexsort((terms, -values))
            least = np.minimum.reduceat(terms[order], np.arange(0, len(order), _RUN))
            hubs.numbers[row], hubs.table[hub, columns] = hub, values
            hubs.columns[hub, : len(order)] = columns[order]
            hubs.least_terms[hub, : len(least)] = least
        return hubs


def _are_ordinary(values: np.ndarray) -> bool:
    return bool(values.min() > 0 and values.max() < math.inf)


@compiled
def likely_least(hubs: Any, hub: int, factor: float, quotient: Any, row: int, k: int) -> float:
    """A merit that the k best of a row reach, unless other terms or rules take from them."""
    if k + _RUN > hubs.lengths[hub]:
        return -math.inf
    least = math.inf
    for column in hubs.columns[hub, : k + _RUN]:
        total = factor * hubs.table[hub, u64(column)]
        least = min(least, entry_of(quotient, row, u64(column), total))
    return least


@compiled
def list_alone(
    hubs: Any, hub: int, factor: float, quotient: Any, row: int, least: float, room: Any, count: int
) -> int:
    """Add to the `count` listed sums those that are the hub's alone and may reach `least`."""
    columns, table = hubs.columns[hub, : hubs.lengths[hub]], hubs.table[hub]
    for first in range(0, len(columns), _RUN):
        most = factor * table[u64(columns[first])]
        if quotient.divides:
            term = quotient.row_factors[row] * hubs.least_terms[hub, first // _RUN]
            most = divided(most, quotient.row_terms[row] + term, quotient.overlap)
        if most >= least:
            for column in columns[first : first + _RUN]:
                room.touched[u64(count)] = column
                room.entries[u64(count)] = factor * table[u64(column)]
                count += room.sums[u64(column)] == 0
    return count
