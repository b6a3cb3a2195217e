"""An edge list as an undirected graph, in which an edge that is listed both ways counts once."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterable, Iterator

import numpy as np

from ...matrices import sorting
from ...memory.entries import Entries, block_entries, joined


def both_ways(
    edges: Iterable[Entries], nodes: int, dtype: np.dtype, name: str
) -> Iterator[Entries]:
    """Repeats in one direction are summed. Of two directions that differ, the larger counts."""
    warned = False
    for rows, cols, values in _directions_together(edges, nodes, dtype, name):
        twins = np.flatnonzero((rows[1:] == rows[:-1]) & (cols[1:] == cols[:-1]))
        first, second = values[twins], values[twins + 1]
        if not (warned or np.array_equal(first, second, equal_nan=True)):
            warned = True
            warnings.warn(
                f"{name} lists edges both ways with different weights, of which the larger is "
                "kept. To keep both, leave out symmetric=True (--symmetric).",
                stacklevel=2,
            )
        values[twins] = np.maximum(first, second)
        upper = Entries(*(np.delete(column, twins + 1) for column in (rows, cols, values)))
        yield upper
        yield Entries(upper.cols, upper.rows, upper.values).take(upper.rows != upper.cols)


def _directions_together(
    edges: Iterable[Entries], nodes: int, dtype: np.dtype, name: str
) -> Iterator[Entries]:
    """The edges from their lower node, sorted, with both directions of one in the same batch."""
    # The direction is kept as the last bit of the column, so that the two are not summed.
    marked = (
        Entries(np.minimum(i, j), 2 * np.maximum(i, j).astype(np.int64) + (i > j), values)
        for i, j, values in edges
    )
    held = joined([], dtype)
    with contextlib.closing(
        sorting.sorted_blocks(marked, (nodes, 2 * nodes), dtype, name)
    ) as parts:
        for part in parts:
            rows, cols, values = block_entries(*part)
            batch = joined([held, Entries(rows, cols // 2, values)], dtype)
            last = (batch.rows == batch.rows[-1]) & (batch.cols == batch.cols[-1])
            held = batch.take(last)
            yield batch.take(~last)
    yield held
