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

No bound separates the many sets that tie because they share only features which nearly all have.
Of those the smallest are the best, so they are taken in the order of their sizes.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block

from . import search_index
from .pace import paced
from .quotient import Quotient
from .search_bounds import STRETCH, UNTOUCHED
from .search_loops import Candidates, Scratch, search_rows
from .selection import Kept, Rule

_ROWS_PER_CALL = 4096
_ENTRIES_PER_CALL = 2**18


def search(
    a: Block, b: Block, rule: Rule, floors: np.ndarray, quotient: Quotient
) -> Iterator[Block]:
    """Strips of aᵀb with only those sums whose entries `rule` keeps, at or above `floors`.

    The operands are of float64, finite, of moderate size and not empty.
    """
    width = -(-b.shape[1] // STRETCH) * STRETCH
    queries, index = search_index.build(a, b, width, in_ones=quotient.counts)
    terms = quotient.column_terms if quotient.counts else np.empty(0)
    if quotient.divides:
        padded = np.pad(quotient.column_terms, (0, width - b.shape[1]))
        quotient = quotient._replace(column_terms=padded)
    rule = rule._replace(k=min(rule.k, width))
    scratch = Scratch(
        sums=blocks.allocate(width, np.float32),
        query=np.zeros(a.shape[0]),
        rests=np.empty(np.diff(queries.offsets).max() + 1),
        found=Candidates(np.empty(width, np.int32), np.empty(width, np.float32)),
        seeds=_candidates(min(3 * rule.k // 2 + 2, width)),
        is_seed=np.zeros(width, bool),
        best_seeds=_candidates(rule.k),
        smallest_first=_smallest_first(index.exact, terms),
    )
    scratch.sums[:] = UNTOUCHED
    kept, top = Kept.allocate(_ROWS_PER_CALL, _ENTRIES_PER_CALL + rule.k, np.float64), 0
    counts = paced(_ROWS_PER_CALL)
    while top < a.shape[1]:
        stop = min(top + next(counts), a.shape[1])
        done = search_rows(top, stop, queries, index, quotient, rule, floors, scratch, kept)
        yield kept.block(done, b.shape[1])
        top += done


def _smallest_first(exact: search_index.ByColumn, terms: np.ndarray) -> np.ndarray:
    """The columns with entries, by their rising `terms`."""
    filled = np.flatnonzero(np.diff(exact.offsets[: len(terms) + 1]))
    return filled[np.argsort(terms[filled], kind="stable")]


def _candidates(count: int) -> Candidates:
    return Candidates(np.empty(count, np.int64), np.empty(count))
