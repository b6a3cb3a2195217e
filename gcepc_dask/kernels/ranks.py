"""Ranks as `gcepc_storage.transforms.ranks` defines them.

A value's place among sorted ones is midway between its first and its last equal. Its rank is its
place less that of 0, and half the zeros that are not stored lie between the two.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp

from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block, with_values

VALUE_BYTES = 96
"""What ranking takes for each value, at its peak."""


def ranks_of_rows(block: Block) -> Block:
    """For a dense or CSR block whose rows are whole vectors."""
    height, width = block.shape
    if sp.issparse(block):
        values, offsets = block.data, block.indptr
        order = np.lexsort((values, np.repeat(np.arange(height), np.diff(offsets))))
    else:
        block = np.ascontiguousarray(block)
        values, offsets = block.reshape(-1), np.arange(height + 1) * width
        order = (np.argsort(block, axis=1) + offsets[:-1, None]).reshape(-1)
    ranks = np.empty(len(values))
    ranks[order] = _ranks_of_sorted(values[order], offsets, width)
    return with_values(block, ranks.reshape(blocks.values(block).shape))


def _ranks_of_sorted(values: np.ndarray, offsets: np.ndarray, length: int) -> np.ndarray:
    """Of vectors that lie one after the other between `offsets`, each rising, with NaN last."""
    is_edge = np.ones(len(values) + 1, bool)
    is_edge[1:-1], is_edge[offsets] = values[1:] != values[:-1], True
    edges, stored = np.flatnonzero(is_edge), np.diff(offsets)
    places = np.repeat((edges[:-1] + edges[1:]) / 2, np.diff(edges))
    below, up_to = (
        np.diff(np.searchsorted(np.flatnonzero(x), offsets)) for x in (values < 0, values <= 0)
    )
    places -= np.repeat(offsets[:-1] + (below + up_to) / 2, stored)
    return _beyond_absent_zeros(places, values, np.repeat(length - stored, stored))


def ranks_among(part: Block, vector: Iterable[Block], length: int) -> Block:
    """For a part of one vector, all of which passes by in pieces."""
    values = blocks.values(part).reshape(-1)
    order, places, stored = np.argsort(values), np.zeros(len(values)), 0
    # Searching is far quicker for rising values.
    rising, zero = values[order], values.dtype.type(0)
    for piece in vector:
        others = np.sort(blocks.values(piece), axis=None)
        stored += len(others)
        for side in "left", "right":
            places += (others.searchsorted(rising, side) - others.searchsorted(zero, side)) / 2
    ranks = np.empty(len(values))
    ranks[order] = _beyond_absent_zeros(places, rising, length - stored)
    return with_values(part, ranks.reshape(blocks.values(part).shape))


def _beyond_absent_zeros(
    places: np.ndarray, values: np.ndarray, absent: np.ndarray | int
) -> np.ndarray:
    places += np.sign(places) * (absent / 2)
    places[np.isnan(values)] = np.nan
    return places
