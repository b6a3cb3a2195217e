"""The compiled loops of a disjoint-set forest. Importing them loads Numba.

`parents` holds a node of the same group for each node, never a higher one. So a group's root,
which is its own parent, is its lowest node.
"""

from __future__ import annotations

from typing import Any

from .jit import compiled, inlined


@inlined
def _root(parents: Any, node: Any) -> Any:
    while parents[node] != node:
        # Halving the path keeps the trees flat.
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@compiled
def join(parents: Any, rows: Any, cols: Any) -> None:
    """Put the two nodes of each pair in one group."""
    for at in range(len(rows)):
        first, second = _root(parents, rows[at]), _root(parents, cols[at])
        parents[max(first, second)] = min(first, second)


@compiled
def number_groups(parents: Any) -> None:
    """Replace each parent by its group's number. Groups count from 0, by their lowest nodes."""
    groups = 0
    for node in range(len(parents)):
        if parents[node] == node:
            parents[node] = groups
            groups += 1
        else:
            parents[node] = parents[parents[node]]
