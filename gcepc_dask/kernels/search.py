"""The best entries of each row of a sparse AᵀB, found exactly without computing most of the rest.

The rows of B are the *features*, and are taken from the rarest to the most frequent, which hold
nearly all the work. Once a column of A has been through its rare ones, Cauchy-Schwarz bounds what
the others can add to column j of B:

    entry ≤ partial sum + ‖the rest of a‖ · ‖b_j over the frequent features‖

Only the columns whose bound reaches the *floor* are then computed, each by a dot product of its
own. The partial sums only decide that, with room for their rounding, so they are in single
precision and stay in the cache.

The floor is the threshold, or the k-th best of a few promising columns that were computed early.
A sample of the bounds shows when finishing has become cheaper than going on, so data that allows
no pruning costs little more than the plain product. AllPairs (Bayardo, Ma and Srikant) and L2AP
(Anastasiu and Karypis) prune by bounds of this kind.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gcepc_storage import blocks
from gcepc_storage.blocks import Block

from . import search_loops as loops
from .selection import Selection

# The parts of the plain product's work that lie below each level of frequency.
_LEVELS = np.array([0, 0.003, 0.008, 0.016, 0.03, 0.05, 0.08, 0.12, 0.18, 0.27, 0.4, 0.6])
_ROWS_PER_CALL = 4096
_ENTRIES_PER_CALL = 2**18


def search(
    a: Block,
    b: Block,
    selection: Selection,
    corner: tuple[int, int],
    floors: np.ndarray,
    counts: tuple[np.ndarray, np.ndarray] | None = None,
) -> Iterator[Block]:
    """Row panels of what `selection` keeps of aᵀb, at or above `floors`.

    The operands are of float64, finite, of moderate size and not empty. `corner` is the block's
    place in the tile. With the columns' `counts`, the metric is Jaccard's.
    """
    frequency = np.diff(b.indptr)
    order = np.argsort(frequency, kind="stable")
    spans = np.column_stack([b.indptr[:-1][order], b.indptr[1:][order]])
    work = np.cumsum(frequency[order] * np.diff(a.indptr)[order].astype(float))
    cuts = np.searchsorted(work, _LEVELS * work[-1])
    level_of = (np.searchsorted(cuts, np.arange(len(order)), side="right") - 1).astype(np.int8)
    queries, columns = _by_column(a, order), _by_column(b, order)

    width = -(-b.shape[1] // loops.STRETCH) * loops.STRETCH
    largest, grades = np.zeros(len(cuts)), blocks.allocate((len(cuts), width), np.uint8)
    loops.grade_tails(columns, cuts, largest, grades)
    largest[0] = largest[0] or 1.0
    rough = blocks.allocate(b.nnz, np.float32)
    loops.round_values(b.data, 1.0 if counts else largest[0], rough)
    index, levels = (spans, b.indices, rough, columns), (level_of, grades, largest)
    sizes = (
        (counts[0], np.pad(counts[1], (0, width - b.shape[1]))) if counts else (np.empty(0),) * 2
    )

    k, diagonal = selection.rule(corner[0])
    k = min(k, width)
    sums = blocks.allocate(width, np.float32)
    sums[:] = loops.UNTOUCHED
    scratch = (
        *(sums, np.zeros(len(order)), np.empty(np.diff(queries[0]).max() + 1)),
        (np.empty(width, np.int32), np.empty(width, np.float32)),
        (*_entries(min(3 * k // 2 + 2, width)), np.zeros(width, bool)),
        _entries(k),
    )
    rule, top = (k, diagonal, corner[1]), 0
    out = selection.allocate(_ROWS_PER_CALL, _ENTRIES_PER_CALL + k)
    while top < a.shape[1]:
        rows = top, min(top + _ROWS_PER_CALL, a.shape[1])
        done = loops.search_rows(rows, queries, index, levels, sizes, rule, floors, scratch, out)
        yield selection.trimmed(done, out)
        top += done


def _by_column(block: Block, order: np.ndarray) -> tuple[np.ndarray, ...]:
    sizes = (block.shape[1] + 2, block.indptr.dtype), (block.nnz, np.int32), (block.nnz, float)
    out = tuple(blocks.allocate(*size) for size in sizes)
    loops.sort_by_column((block.indptr, block.indices, block.data), order, out)
    return out


def _entries(count: int) -> tuple[np.ndarray, np.ndarray]:
    return np.empty(count, np.int64), np.empty(count)
