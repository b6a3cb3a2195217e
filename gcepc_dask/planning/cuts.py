"""Where to cut an axis, so that the pieces hold about the same work."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gcepc_storage.matrices.profile import Spread
from gcepc_storage.memory import blocks

UNEVEN = 1.05
"""How much longer than the mean a piece may be, so that cuts fall between grains."""


def balanced(spreads: Sequence[Spread], parts: int) -> list[range]:
    """`parts` ranges with about as many entries each. Within a bin, entries count as even."""
    axis = spreads[0]
    weights = np.sum([spread.counts for spread in spreads], axis=0)
    if parts >= axis.length or not weights.any():
        return blocks.split(range(axis.length), parts)
    # A line costs a little even when it is empty.
    weights = weights / weights.sum() + 0.01 * np.diff(axis.edges) / axis.length
    reached = np.concatenate([[0], np.cumsum(weights)])
    edges = np.interp(np.linspace(0, reached[-1], parts + 1), reached, axis.edges).round()
    return blocks.spans([0, *edges[1:-1], axis.length])


def even(length: int, parts: int, grain: int) -> list[range]:
    """`parts` ranges of one length, cut between grains where that keeps them so."""
    grains = -(-length // grain)
    if grains % parts or grain * grains > UNEVEN * length:
        return blocks.split(range(length), parts)
    return blocks.spans(min(length, grain * grains // parts * i) for i in range(parts + 1))


def capped(pieces: Sequence[range], longest: int, multiple: int = 1) -> list[range]:
    """`pieces` cut further to at most `longest`, in a number that `multiple` divides."""
    cut = [p for piece in pieces for p in blocks.split(piece, max(1, -(-len(piece) // longest)))]
    while len(cut) % multiple:
        widest = max(range(len(cut)), key=lambda i: len(cut[i]))
        cut[widest : widest + 1] = blocks.split(cut[widest], 2)
    return cut


class Counts(NamedTuple):
    """For each piece, the entries expected in it, and a number that they do not exceed."""

    expected: np.ndarray
    most: np.ndarray


def entries_within(axis: Spread, pieces: Sequence[range]) -> Counts:
    if not axis.length:
        return Counts(np.zeros(len(pieces)), np.zeros(len(pieces)))
    starts, stops = np.array([(p.start, p.stop) for p in pieces], np.int64).reshape(-1, 2).T
    reached = np.concatenate([[0], np.cumsum(axis.counts)])
    expected = np.interp(stops, axis.edges, reached) - np.interp(starts, axis.edges, reached)
    most = reached[-(-stops // axis.width)] - reached[starts // axis.width]
    return Counts(expected, most * (stops > starts))
