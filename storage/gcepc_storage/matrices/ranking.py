"""Which of a row's entries are the best, and the rows as lists of neighbours."""

from __future__ import annotations

import enum
import json
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..memory import free_memory
from ..memory.blocks import Block
from ..memory.entries import Entries, block_entries


class Order(enum.IntEnum):
    """Which values come first. Compiled loops take it as a number."""

    LARGEST = 0
    SMALLEST = 1
    """Of distances, among which 0 is a value like any other."""
    MAGNITUDE = 2

    def merits(self, values: Any) -> Any:
        """Numbers that are the larger, the better the values are."""
        if self is Order.MAGNITUDE:
            return abs(values)
        return -values if self is Order.SMALLEST else values


RANKING_NOTE = "gcepc-ranking"
"""The name under which other tools' formats hold `Ranking.to_note`."""


class Ranking(NamedTuple):
    """How the product that made a matrix compared its entries."""

    order: Order = Order.LARGEST
    top_k: int | None = None

    def to_json(self) -> dict[str, Any]:
        return {"order": self.order.name.lower(), "top_k": self.top_k}

    def to_note(self) -> dict[str, str]:
        """Nothing where the best are the largest, which every reader assumes."""
        return {} if self.order is Order.LARGEST else {RANKING_NOTE: json.dumps(self.to_json())}

    @classmethod
    def from_note(cls, text: str | None) -> Ranking:
        try:
            return cls.from_json(json.loads(text or "null"))
        except (ValueError, LookupError, TypeError, AttributeError):
            # It says only in which order to list the values, which are all there.
            return cls()

    @classmethod
    def from_json(cls, entry: dict[str, Any] | None) -> Ranking:
        return cls(Order[entry["order"].upper()], entry["top_k"]) if entry else cls()


def ranked(entries: Entries, order: Order) -> Entries:
    """Row by row, from the best down, with ties to the lowest column."""
    # Sorted backwards and reversed, since an integer's negative may not exist.
    keys = -entries.cols, order.merits(entries.values), -entries.rows
    return entries.take(np.lexsort(keys)[::-1])


def neighbors_of(block: Block, ranking: Ranking) -> tuple[np.ndarray, np.ndarray]:
    """As `Matrix.to_neighbors` gives them."""
    if block.dtype.kind == "c":
        raise InputError("Complex values have no order, so no neighbour is best. Use to_scipy().")
    height, width = block.shape
    entries = block_entries(0, 0, block)
    entries = ranked(entries.take(~np.isnan(entries.values)), ranking.order)
    counts = np.bincount(entries.rows, minlength=height)
    k = max(ranking.top_k or 0, int(counts.max(initial=0))) if sp.issparse(block) else width
    free_memory.require(16 * height * k)
    values = np.full((height, k), np.nan, block.dtype if block.dtype.kind == "f" else np.float64)
    indices = np.full((height, k), -1, np.int64)
    filled = np.arange(k) < counts[:, None]
    values[filled], indices[filled] = entries.values, entries.cols
    return values, indices
