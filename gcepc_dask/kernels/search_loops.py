"""The compiled loop of `search`, which describes the method and makes the arrays."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from gcepc_storage.compiled.intrinsics import prefetch
from gcepc_storage.compiled.jit import compiled, inlined, u64

from .heaps import LARGEST, offer
from .quotient import entry_of
from .search_bounds import SAMPLES, STRETCH, bound_for, finishing_cost, passes, scan, walk
from .search_index import rounded
from .selection import consider

i64: Any = np.int64

# Costs in units of one multiplication into the partial sums.
_SCAN_COLUMN, _WALK_ENTRY, _FINISH_BY_SIZE = 0.1, 1.5, 40
# For each wanted entry: multiplications before the floor is sought, and entries looked at for it.
_SEED_AFTER, _SEED_AMONG = 40, 100


class Candidates(NamedTuple):
    columns: np.ndarray
    values: np.ndarray


class Scratch(NamedTuple):
    sums: np.ndarray
    """The partial sum of each column of B."""
    query: np.ndarray
    """The current column of A, dense, by rank."""
    rests: np.ndarray
    """Its norm from each of its entries on."""
    found: Candidates
    seeds: Candidates
    """Promising columns, which are computed early to raise the floor."""
    is_seed: np.ndarray
    best_seeds: Candidates
    smallest_first: np.ndarray
    """The columns of B, if they are sets."""


class Query(NamedTuple):
    """One column of A, which gives one row of the answer."""

    row: int
    ranks: Any
    values: Any
    work: int
    """The multiplications of its row of the plain product."""
    norm: float
    unit: float
    """Of the partial sums: the largest possible sum, or 1 if they are counts."""
    slack: float
    """What their rounding may take off them."""


class Stop(NamedTuple):
    """Where the partial sums of a query were broken off."""

    entries: int
    level: int
    floor: float
    walks: bool
    """Whether only the columns that were touched need be looked at."""
    by_size: bool
    """Whether the smallest of the others must be, too."""


@inlined
def _exact_sum(column: Any, exact: Any, query: Any) -> float:
    total = 0.0
    for at in range(u64(exact.offsets[column]), u64(exact.offsets[column + u64(1)])):
        total += query[u64(exact.ranks[at])] * exact.values[at]
    return total


@inlined
def _fetch(column: Any, exact: Any) -> None:
    at = exact.offsets[column]
    for line in range(2):
        prefetch(exact.ranks, at + 16 * line)
    for line in range(4):
        prefetch(exact.values, at + 8 * line)


@compiled
def _accumulate(start: Any, stop: Any, factor: Any, columns: Any, values: Any, sums: Any) -> None:
    for at in range(u64(start), u64(stop)):
        sums[u64(columns[at])] += factor * values[at]


@inlined
def _load(row: int, queries: Any, index: Any, quotient: Any, scratch: Any) -> Any:
    entries = slice(queries.offsets[row], queries.offsets[row + 1])
    ranks, values = queries.ranks[entries], queries.values[entries]
    squares, work = 0.0, 0
    scratch.rests[len(ranks)] = 0
    for at in range(len(ranks) - 1, -1, -1):
        squares += values[at] ** 2
        scratch.rests[at] = np.sqrt(squares)
        scratch.query[ranks[at]] = values[at]
        work += index.spans[ranks[at], 1] - index.spans[ranks[at], 0]
    norm = 1.0 if quotient.counts or not squares else scratch.rests[0]
    slack = (len(ranks) + 16) * 2.0**-22 * (max(1.0, squares) if quotient.counts else 1.0)
    return Query(row, ranks, values, work, norm, norm * index.unit, slack)


@compiled
def _promising(row: int, ranks: Any, index: Any, quotient: Any, k: int, scratch: Any) -> int:
    """List as seeds the columns with high partial sums, among those with the rarest of `ranks`."""
    spans, seeds, most = index.spans, scratch.seeds, len(scratch.seeds.columns)
    size, least, left = 0, 0.0, _SEED_AMONG * k
    for rank in ranks:
        for at in range(u64(spans[rank, 0]), u64(min(spans[rank, 1], spans[rank, 0] + left))):
            column = u64(index.columns[at])
            value = entry_of(quotient, row, column, np.float64(scratch.sums[column]))
            if value > least and not scratch.is_seed[column]:
                scratch.is_seed[column] = True
                if size == most:
                    scratch.is_seed[seeds.columns[0]] = False
                size = offer(
                    LARGEST, seeds.columns, seeds.values, 0, size, most, np.int64(column), value
                )
                least = seeds.values[0] if size == most else least
        left -= min(left, spans[rank, 1] - spans[rank, 0])
    for at in range(size):
        scratch.is_seed[seeds.columns[at]] = False
    return size


@inlined
def _seeded_floor(
    query: Any, entries: int, index: Any, quotient: Any, rule: Any, scratch: Any
) -> float:
    """A floor from the seeds that the query's first `entries` suggest."""
    count = _promising(query.row, query.ranks[:entries], index, quotient, rule.k, scratch)
    for column in scratch.seeds.columns[:count]:
        _fetch(column, index.exact)
    size, floor = 0, rule.lowest
    for column in scratch.seeds.columns[:count]:
        total = _exact_sum(u64(column), index.exact, scratch.query)
        value = entry_of(quotient, query.row, column, total)
        size, floor = consider(rule, scratch.best_seeds, 0, size, floor, query.row, column, value)
    # A little below the k-th, so that no rounding can lose it.
    return floor - 1e-12 * query.unit


@inlined
def _bound(
    query: Any, entries: int, level: int, floor: float, index: Any, quotient: Any, scratch: Any
) -> Any:
    """Once the query's first `entries` are in the partial sums, and the rest begin at `level`."""
    rest = scratch.rests[entries] * index.largest[level]
    return bound_for(quotient, query.row, floor, query.unit, query.slack, rest, index.grades[level])


@inlined
def _is_quicker_by_size(
    rest: Any, done: int, left: int, index: Any, rule: Any, scratch: Any
) -> Any:
    """Whether so many columns have all of the `rest` of the features that k soon turn up."""
    columns, looked_at = len(scratch.smallest_first), float(rule.k)
    for rank in rest:
        looked_at *= columns / max(1, index.spans[rank, 1] - index.spans[rank, 0])
        if _FINISH_BY_SIZE * looked_at + _WALK_ENTRY * done > left:
            return False
    return True


@inlined
def _offer_smallest(
    query: Any, stop: Any, index: Any, quotient: Any, rule: Any, scratch: Any, kept: Any, start: int
) -> Any:
    """Offer the untouched columns until no larger one can be kept. Returns the size and floor."""
    size, floor, rest = 0, stop.floor, float(len(query.ranks) - stop.entries)
    for column in scratch.smallest_first:
        most = entry_of(quotient, query.row, column, rest)
        ties_lose = size == rule.k and most <= kept.values[start] and column > kept.columns[start]
        if most < floor or ties_lose:
            break
        if not scratch.sums[column] > 0:
            total = _exact_sum(u64(column), index.exact, scratch.query)
            value = entry_of(quotient, query.row, column, total)
            size, floor = consider(rule, kept, start, size, floor, query.row, column, value)
    return size, floor


@inlined
def _sum_partially(
    query: Any, floor: float, index: Any, quotient: Any, rule: Any, scratch: Any
) -> Any:
    """Add the query's features level by level, until finishing the rest one by one is cheaper."""
    ranks, spans, sums = query.ranks, index.spans, scratch.sums
    at, level, done, left = 0, 0, 0, query.work
    seed_after, scan_cost = _SEED_AFTER * rule.k, _SCAN_COLUMN * len(sums)
    while at < len(ranks):
        level, until, step = i64(index.level_of[ranks[at]]), at, 0
        while until < len(ranks) and index.level_of[ranks[until]] == level:
            step += spans[ranks[until], 1] - spans[ranks[until], 0]
            until += 1
        if quotient.counts and _is_quicker_by_size(ranks[at:], done, left, index, rule, scratch):
            return Stop(at, level, floor, True, True)
        if floor > 0 and step > 2 * SAMPLES * STRETCH:
            bound = _bound(query, at, level, floor, index, quotient, scratch)
            # The most that a column can reach which has none of the features so far.
            if quotient.counts:
                untouched = scratch.rests[at] ** 2 * (1 - bound.slope * quotient.least_term)
            else:
                untouched = scratch.rests[at] * index.largest[level] / query.unit
            walks = untouched < bound.cut and _WALK_ENTRY * done < scan_cost
            listing = _WALK_ENTRY * done if walks else scan_cost
            if bound.cut > 0 and listing < left and (walks or listing < 3 * (done + step)):
                cost = finishing_cost(bound, sums, index.exact.offsets, 97 * query.row)
                if cost < 1.5 * step and cost + listing < left + scan_cost:
                    return Stop(at, level, floor, walks, False)
        if done >= seed_after and left > 2 * done and len(scratch.seeds.columns) > rule.k:
            seed_after, seeded = 6 * done, _seeded_floor(query, at, index, quotient, rule, scratch)
            if seeded > max(floor, 0.0):
                floor = seeded
                continue
        for one in range(at, until):
            following = spans[ranks[min(one + 1, len(ranks) - 1)], 0]
            prefetch(index.columns, following)
            prefetch(index.rough, following)
            rank, factor = ranks[one], rounded(query.values[one] / query.norm)
            _accumulate(spans[rank, 0], spans[rank, 1], factor, index.columns, index.rough, sums)
        at, done, left = until, done + step, left - step
    all_pass = _bound(query, at, level, floor, index, quotient, scratch).cut <= 0
    return Stop(at, level, floor, all_pass or _WALK_ENTRY * done < scan_cost, False)


@inlined
def _finish(
    query: Any, stop: Any, index: Any, quotient: Any, rule: Any, scratch: Any, kept: Any, start: int
) -> int:
    """Compute the columns that may reach the floor, and keep the best; return how many."""
    found, floor, size = scratch.found, stop.floor, 0
    if stop.by_size:
        size, floor = _offer_smallest(query, stop, index, quotient, rule, scratch, kept, start)
    bound = _bound(query, stop.entries, stop.level, floor, index, quotient, scratch)
    if stop.walks:
        ranks = query.ranks[: stop.entries]
        count = walk(bound, ranks, index.spans, index.columns, scratch.sums, found)
    else:
        count = scan(bound, scratch.sums, found)
    for one in range(count):
        column, soon = u64(found.columns[one]), min(one + 3, count - 1)
        if passes(bound, found.values[soon], u64(found.columns[soon])):
            _fetch(u64(found.columns[soon]), index.exact)
        if not passes(bound, found.values[one], column):
            continue
        total = _exact_sum(column, index.exact, scratch.query)
        value, before = entry_of(quotient, query.row, column, total), floor
        size, floor = consider(rule, kept, start, size, floor, query.row, np.int64(column), value)
        if floor > before:
            bound = _bound(query, stop.entries, stop.level, floor, index, quotient, scratch)
    if quotient.divides:
        # They were ranked by their entries, and are handed on as sums.
        for at in range(start, start + size):
            kept.values[at] = _exact_sum(u64(kept.columns[at]), index.exact, scratch.query)
    return size


@compiled
def search_rows(
    top: int,
    bottom: int,
    queries: Any,
    index: Any,
    quotient: Any,
    rule: Any,
    floors: Any,
    scratch: Any,
    kept: Any,
) -> int:
    """Fill `kept` with the rows from `top` to `bottom`, as far as they fit; return how many did."""
    for row in range(top, bottom):
        start = kept.offsets[row - top]
        if start + rule.k > len(kept.columns):
            return row - top
        query = _load(row, queries, index, quotient, scratch)
        stop = _sum_partially(query, floors[row], index, quotient, rule, scratch)
        size = _finish(query, stop, index, quotient, rule, scratch, kept, start)
        kept.offsets[row - top + 1] = start + size
        for rank in query.ranks:
            scratch.query[rank] = 0
    return bottom - top
