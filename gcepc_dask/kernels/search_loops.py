"""The compiled loops of `search`, which describes the method and makes their arrays."""

from __future__ import annotations

from typing import Any

import numpy as np

from gcepc_storage.intrinsics import prefetch, trailing_zeros
from gcepc_storage.jit import compiled, inlined, u64

from .selection import offer

f32: Any = np.float32
u32: Any = np.uint32

STRETCH = 32
"""Partial sums are scanned so many at a time."""
GRADES = 255
"""A tail's norm is kept in a byte g, and is at most (g / GRADES)² of its level's largest."""
UNTOUCHED = f32(-0.0)
"""The partial sum of a column that nothing was added to. A sum that cancels is +0."""

# Costs in units of one multiplication into the partial sums.
_FINISH_COLUMN, _FINISH_ENTRY, _SCAN_COLUMN, _WALK_ENTRY = 25.0, 0.8, 0.1, 1.5
# For each wanted entry: multiplications before the floor is sought, and entries looked at for it.
_SEED_AFTER, _SEED_AMONG = 40, 100
_SAMPLES = 16
# A factor of at least this size makes no product that single precision rounds to zero.
_LEAST = 1e-12


@inlined
def rough(value: float) -> Any:
    return f32(value if abs(value) > _LEAST else _LEAST)


@compiled
def sort_by_column(block: Any, order: Any, out: Any) -> None:
    """Sort a block's entries by column, and within one by their row's place in `order`."""
    (ptr, col, val), (out_ptr, out_rank, out_val) = block, out
    for at in range(len(col)):
        out_ptr[u64(col[at]) + u64(2)] += 1
    for column in range(2, len(out_ptr)):
        out_ptr[column] += out_ptr[column - 1]
    for rank in range(len(order)):
        for at in range(u64(ptr[order[rank]]), u64(ptr[order[rank] + 1])):
            column = u64(col[at]) + u64(1)
            to = u64(out_ptr[column])
            out_ptr[column] += 1
            out_rank[to], out_val[to] = rank, val[at]


@compiled
def round_values(values: Any, unit: float, out: Any) -> None:
    for at in range(len(values)):
        out[at] = rough(values[at] / unit)


@compiled
def grade_tails(columns: Any, cuts: Any, largest: Any, grades: Any) -> None:
    """Find each level's `largest` norm of a column from that level on, and then all `grades`."""
    ptr, rank, val = columns
    for grading in range(2):
        for column in range(len(ptr) - 2):
            at, squares = ptr[column + 1], 0.0
            for level in range(len(cuts) - 1, -1, -1):
                while at > ptr[column] and rank[at - 1] >= cuts[level]:
                    at -= 1
                    squares += val[at] ** 2
                if not grading:
                    largest[level] = max(largest[level], squares)
                elif squares:
                    part = np.sqrt(np.sqrt(squares / largest[level]))
                    grades[level, column] = min(GRADES, int(part * GRADES) + 1)
    for level in range(len(cuts)):
        largest[level] = np.sqrt(largest[level])


@inlined
def _exact(j: Any, columns: Any, query: Any) -> float:
    ptr, rank, val = columns
    total = 0.0
    for at in range(u64(ptr[j]), u64(ptr[j + u64(1)])):
        total += query[u64(rank[at])] * val[at]
    return total


@inlined
def _fetch(j: Any, columns: Any) -> None:
    at = columns[0][j]
    for line in range(2):
        prefetch(columns[1], at + 16 * line)
    for line in range(4):
        prefetch(columns[2], at + 8 * line)


@inlined
def _score(total: float, own: float, counts: Any, j: Any) -> float:
    return total / max(1.0, own + counts[j] - total) if len(counts) else total


@inlined
def _test(floor: float, slack: float, rest: float, unit: float, own: float) -> Any:
    """The numbers by which `_margin` tells if a column may reach the floor. `own` is Jaccard's."""
    slope = max(floor, 0.0) / (1 + max(floor, 0.0)) * (1 - 1e-6) if own else 0.0
    cut = (slope * own if own else max(floor / unit, -1e30)) - slack
    return f32(min(cut, 1e30)), f32(rest / unit / GRADES**2), f32(slope)


@inlined
def _margin(total: Any, test: Any, grades: Any, counts: Any, j: Any) -> Any:
    bound = total + test[1] * f32(grades[j]) * f32(grades[j])
    return (bound - test[2] * f32(counts[j]) if len(counts) else bound) - test[0]


@compiled
def _accumulate(start: Any, stop: Any, factor: Any, col: Any, val: Any, sums: Any) -> None:
    for at in range(u64(start), u64(stop)):
        sums[u64(col[at])] += factor * val[at]


@inlined
def _passing(first: Any, sums: Any, test: Any, grades: Any, counts: Any) -> Any:
    """A bit for each column of a stretch that passes the test. The loop is vectorised."""
    bits = u32(0)
    for i in range(STRETCH):
        j = u64(first) + u64(i)
        passes = _margin(sums[j], test, grades, counts, j) >= 0
        bits = u32(bits | (u32(1 << i) if passes else u32(0)))
    return u64(bits)


@compiled
def _scan(sums: Any, test: Any, grades: Any, counts: Any, found: Any) -> int:
    """List the columns that pass a test with a cut above 0, with their sums; reset all sums."""
    (found_col, found_sum), size = found, 0
    for first in range(u64(0), u64(len(sums)), u64(STRETCH)):
        bits = _passing(first, sums, test, grades, counts)
        while bits:
            j = u64(first) + trailing_zeros(bits)
            found_col[size], found_sum[size] = j, sums[j]
            size, bits = size + 1, bits & (bits - u64(1))
        for i in range(STRETCH):
            sums[u64(first) + u64(i)] = UNTOUCHED
    return size


@compiled
def _walk(ranks: Any, rows: Any, sums: Any, test: Any, grades: Any, counts: Any, found: Any) -> int:
    """As `_scan`, for the columns that have one of the features `ranks`, and any cut."""
    (spans, col), (found_col, found_sum), size = rows, found, 0
    least = test[0] - test[1] * f32(GRADES**2 + 1)
    for rank in ranks:
        for at in range(u64(spans[rank, 0]), u64(spans[rank, 1])):
            j = u64(col[at])
            total, sums[j] = sums[j], UNTOUCHED
            passes = total >= least and _margin(total, test, grades, counts, j) >= 0
            if passes and (total != 0 or not np.signbit(total)):
                found_col[size], found_sum[size] = j, total
                size += 1
    return size


@compiled
def _promising(ranks: Any, rows: Any, sums: Any, own: float, counts: Any, k: int, out: Any) -> int:
    """List columns with high partial sums, from among those that have the rarest of `ranks`."""
    (spans, col), (out_col, out_val, seen) = rows, out
    size, least, left = 0, 0.0, _SEED_AMONG * k
    for rank in ranks:
        for at in range(u64(spans[rank, 0]), u64(min(spans[rank, 1], spans[rank, 0] + left))):
            j = u64(col[at])
            score = _score(sums[j], own, counts, j)
            if score > least and not seen[j]:
                seen[j] = True
                if size == len(out_col):
                    seen[out_col[0]] = False
                size = offer(out_col, out_val, 0, size, len(out_col), np.int64(j), score)
                least = out_val[0] if size == len(out_col) else least
        left -= min(left, spans[rank, 1] - spans[rank, 0])
    for at in range(size):
        seen[out_col[at]] = False
    return size


@compiled
def _finishing_cost(sums: Any, test: Any, grades: Any, counts: Any, ptr: Any, draw: int) -> float:
    """Of the columns that pass the test, estimated from stretches that are spread over them all."""
    cost, stretches = 0.0, len(sums) // STRETCH
    for sample in range(_SAMPLES):
        first = u64((sample * stretches + draw % stretches) // _SAMPLES * STRETCH)
        bits = _passing(first, sums, test, grades, counts)
        while bits:
            j, bits = first + trailing_zeros(bits), bits & (bits - u64(1))
            cost += _FINISH_COLUMN + _FINISH_ENTRY * (ptr[j + u64(1)] - ptr[j])
    return cost * stretches / _SAMPLES


@compiled
def search_rows(
    rows: Any, a: Any, b: Any, levels: Any, counts: Any, rule: Any, floors: Any, work: Any, out: Any
) -> int:
    """Fill `out` with the `rows` of the product, as far as they fit; return how many did."""
    (a_ptr, a_rank, a_val), (spans, b_col, b_val, columns) = a, b
    (level_of, graded, largest), (a_counts, b_counts) = levels, counts
    (k, diagonal, first), (out_ptr, out_col, out_val) = rule, out
    sums, query, rests, found, seeds, best = work
    postings, scan_cost = (spans, b_col), _SCAN_COLUMN * len(sums)
    for i in range(rows[0], rows[1]):
        start, low, high = out_ptr[i - rows[0]], a_ptr[i], a_ptr[i + 1]
        if start + k > len(out_col):
            return i - rows[0]
        squares, left = 0.0, 0
        rests[high - low] = 0
        for at in range(high - 1, low - 1, -1):
            squares += a_val[at] ** 2
            rests[at - low] = np.sqrt(squares)
            query[a_rank[at]] = a_val[at]
            left += spans[a_rank[at], 1] - spans[a_rank[at], 0]
        own, floor = a_counts[i] if len(a_counts) else 0.0, floors[i]
        # Partial sums are in units of the largest possible entry, or for Jaccard of 1.
        norm = 1.0 if len(a_counts) or not squares else rests[0]
        unit = norm * (1.0 if len(a_counts) else largest[0])
        slack = (high - low + 16) * 2.0**-22 * max(1.0, own)

        at, done, seed_after, level, walks = low, 0, _SEED_AFTER * k, 0, True
        while at < high:
            level, until, step = level_of[a_rank[at]], at, 0
            while until < high and level_of[a_rank[until]] == level:
                step += spans[a_rank[until], 1] - spans[a_rank[until], 0]
                until += 1
            rest = rests[at - low] * largest[level]
            if floor > 0 and step > 2 * _SAMPLES * STRETCH:
                test = _test(floor, slack, rest, unit, own)
                # Can a column that has none of the features so far be left out?
                reach = rests[at - low] ** 2 * (1 - test[2]) if own else rest / unit
                walks = reach < test[0] and _WALK_ENTRY * done < scan_cost
                listing = _WALK_ENTRY * done if walks else scan_cost
                if test[0] > 0 and listing < left and (walks or listing < 3 * (done + step)):
                    cost = _finishing_cost(sums, test, graded[level], b_counts, columns[0], 97 * i)
                    if cost < 1.5 * step and cost + listing < left + scan_cost:
                        break
            if done >= seed_after and left > 2 * done and len(seeds[0]) > k:
                count = _promising(a_rank[low:at], postings, sums, own, b_counts, k, seeds)
                for j in seeds[0][:count]:
                    _fetch(j, columns)
                seed_after, size = 6 * done, 0
                for j in seeds[0][:count]:
                    if j + first != i + diagonal:
                        score = _score(_exact(u64(j), columns, query), own, b_counts, j)
                        size = offer(best[0], best[1], 0, size, k, j, score)
                # A little below the k-th, so that no rounding can lose it.
                if size == k and best[1][0] - 1e-12 * (1.0 if own else unit) > max(floor, 0.0):
                    floor = best[1][0] - 1e-12 * (1.0 if own else unit)
                    continue
            for one in range(at, until):
                prefetch(b_col, spans[a_rank[min(one + 1, high - 1)], 0])
                prefetch(b_val, spans[a_rank[min(one + 1, high - 1)], 0])
                rank, factor = a_rank[one], rough(a_val[one] / norm)
                _accumulate(spans[rank, 0], spans[rank, 1], factor, b_col, b_val, sums)
            at, done, left = until, done + step, left - step

        rest, grades, size = rests[at - low] * largest[level], graded[level], 0
        test = _test(floor, slack, rest, unit, own)
        if walks if at < high else test[0] <= 0 or _WALK_ENTRY * done < scan_cost:
            count = _walk(a_rank[low:at], postings, sums, test, grades, b_counts, found)
        else:
            count = _scan(sums, test, grades, b_counts, found)
        for one in range(count):
            j, soon = u64(found[0][one]), min(one + 3, count - 1)
            if _margin(found[1][soon], test, grades, b_counts, u64(found[0][soon])) >= 0:
                _fetch(u64(found[0][soon]), columns)
            if _margin(found[1][one], test, grades, b_counts, j) < 0:
                continue
            score = _score(_exact(j, columns, query), own, b_counts, j)
            if score >= floor and score != 0 and np.int64(j) + first != i + diagonal:
                size = offer(out_col, out_val, start, size, k, np.int64(j) + first, score)
                if size == k:
                    floor = out_val[start]
                    test = _test(floor, slack, rest, unit, own)
        out_ptr[i - rows[0] + 1] = start + size
        for one in range(low, high):
            query[a_rank[one]] = 0
    return rows[1] - rows[0]
