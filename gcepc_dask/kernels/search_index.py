"""The operands of a `search`, in the orders in which it reads them.

A feature's *rank* is its place from the rarest to the most frequent, and ranks fall into *levels*.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from gcepc_storage.compiled.jit import compiled, inlined, u64
from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block

GRADES = 255
"""A norm is kept in a byte g, and is at most (g / GRADES)² of its level's largest."""

# The parts of the plain product's work that lie below each level.
_LEVELS = np.array([0, 0.003, 0.008, 0.016, 0.03, 0.05, 0.08, 0.12, 0.18, 0.27, 0.4, 0.6])
# A factor of at least this size makes no product that single precision rounds to zero.
_LEAST = 1e-12


class ByColumn(NamedTuple):
    """A block's entries column by column, and within a column by rank."""

    offsets: np.ndarray
    ranks: np.ndarray
    values: np.ndarray


class Index(NamedTuple):
    """Of B."""

    spans: np.ndarray
    """For each rank, where the feature's entries begin and end among the next two."""
    columns: np.ndarray
    rough: np.ndarray
    """The values in single precision, in units of `unit`."""
    unit: float
    exact: ByColumn
    level_of: np.ndarray
    """For each rank."""
    grades: np.ndarray
    """For each level and column, the norm of the column from that level on."""
    largest: np.ndarray
    """For each level, the largest such norm."""


def build(a: Block, b: Block, width: int, in_ones: bool) -> tuple[ByColumn, Index]:
    """A by column, and B's index for `width` columns. `in_ones` says that B holds only ones."""
    frequency = np.diff(b.indptr)
    order = np.argsort(frequency, kind="stable")
    work = np.cumsum(frequency[order] * np.diff(a.indptr)[order].astype(float))
    cuts = np.searchsorted(work, _LEVELS * work[-1])
    exact = _by_column(b, order)
    largest, grades = np.zeros(len(cuts)), blocks.allocate((len(cuts), width), np.uint8)
    _grade(exact, cuts, largest, grades)
    largest[0] = largest[0] or 1.0
    unit, rough = 1.0 if in_ones else float(largest[0]), blocks.allocate(b.nnz, np.float32)
    _round(b.data, unit, rough)
    return _by_column(a, order), Index(
        spans=np.column_stack([b.indptr[:-1][order], b.indptr[1:][order]]),
        columns=b.indices,
        rough=rough,
        unit=unit,
        exact=exact,
        level_of=(np.searchsorted(cuts, np.arange(len(order)), side="right") - 1).astype(np.int8),
        grades=grades,
        largest=largest,
    )


@inlined
def rounded(value: float) -> Any:
    return np.float32(value if abs(value) > _LEAST else _LEAST)


@compiled
def _round(values: Any, unit: float, out: Any) -> None:
    for at in range(len(values)):
        out[at] = rounded(values[at] / unit)


def _by_column(block: Block, order: np.ndarray) -> ByColumn:
    out = ByColumn(
        blocks.allocate(block.shape[1] + 2, block.indptr.dtype),
        blocks.allocate(block.nnz, np.int32),
        blocks.allocate(block.nnz, np.float64),
    )
    _sort(block.indptr, block.indices, block.data, order, out)
    return out


@compiled
def _sort(offsets: Any, columns: Any, values: Any, order: Any, out: Any) -> None:
    for at in range(len(columns)):
        out.offsets[u64(columns[at]) + u64(2)] += 1
    for column in range(2, len(out.offsets)):
        out.offsets[column] += out.offsets[column - 1]
    for rank in range(len(order)):
        for at in range(u64(offsets[order[rank]]), u64(offsets[order[rank] + 1])):
            column = u64(columns[at]) + u64(1)
            to = u64(out.offsets[column])
            out.offsets[column] += 1
            out.ranks[to], out.values[to] = rank, values[at]


@compiled
def _grade(exact: Any, cuts: Any, largest: Any, grades: Any) -> None:
    """The first pass finds `largest`, and the second the `grades`."""
    for grading in range(2):
        for column in range(len(exact.offsets) - 2):
            at, squares = exact.offsets[column + 1], 0.0
            for level in range(len(cuts) - 1, -1, -1):
                while at > exact.offsets[column] and exact.ranks[at - 1] >= cuts[level]:
                    at -= 1
                    squares += exact.values[at] ** 2
                if not grading:
                    largest[level] = max(largest[level], squares)
                elif squares:
                    part = np.sqrt(np.sqrt(squares / largest[level]))
                    grades[level, column] = min(GRADES, int(part * GRADES) + 1)
    for level in range(len(cuts)):
        largest[level] = np.sqrt(largest[level])
