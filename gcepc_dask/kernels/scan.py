"""The best entries of each row of a sparse AᵀB, chosen straight from the row's accumulator."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gcepc_storage.compiled.intrinsics import prefetch
from gcepc_storage.compiled.jit import compiled, inlined, u64
from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block

from .floors import lanes_for
from .heaps import LARGEST
from .hubs import NO_HUB, Hubs, likely_least, list_alone
from .pace import paced, parts_if_slow
from .quotient import Quotient, divided, sum_of
from .selection import Kept, Rule, keep_of_row

_ROWS_PER_CALL = 4096
_ENTRIES_PER_CALL = 2**18
_HELD_ENTRIES = 2**20
# Going through so many places of a row takes as long as listing one product.
_PLACES_PER_PRODUCT = 3
_NO_ENTRY = -1


class Arrangement(NamedTuple):
    """Where keys have put the vectors. Those of one key lie together, and so stay in the cache."""

    by_keys: bool
    rows: np.ndarray
    """In the order of their keys."""
    first: np.ndarray
    stop: np.ndarray
    """For each row, the places that it can meet."""
    columns: np.ndarray
    """The column in each place."""

    @classmethod
    def plain(cls, height: int, width: int) -> Arrangement:
        spans = np.zeros(height, np.int64), np.full(height, width, np.int64)
        return cls(False, np.arange(height), *spans, np.arange(width, dtype=np.int32))


class _Room(NamedTuple):
    """For one row of the product."""

    sums: np.ndarray
    """By place. They are left at 0."""
    touched: np.ndarray
    entries: np.ndarray
    terms: np.ndarray
    """These two are of those columns."""
    lanes: np.ndarray


class _Operands(NamedTuple):
    left: blocks.CsrArrays
    right: blocks.CsrArrays
    arrangement: Arrangement
    hubs: Hubs


def scan(
    left: Block,
    right: Block,
    arrangement: Arrangement,
    rule: Rule,
    floors: np.ndarray,
    quotient: Quotient,
) -> Iterator[Block]:
    """As `search`, for left @ right in any order and with any values."""
    width = right.shape[1]
    hubs = Hubs.of(right, quotient, wanted=rule.order == LARGEST and not arrangement.by_keys)
    operands = _Operands(blocks.csr_arrays(left), blocks.csr_arrays(right), arrangement, hubs)
    # A hub's columns are listed after the others.
    listed = width + hubs.columns.shape[1] + 1
    room = _Room(
        sums=blocks.allocate(width, np.float64),
        touched=blocks.allocate(listed, np.int32),
        entries=blocks.allocate(listed, np.float64),
        terms=blocks.allocate(listed, np.float64),
        lanes=lanes_for(rule.k, np.float64),
    )
    kept = Kept.allocate(_ROWS_PER_CALL, _ENTRIES_PER_CALL + rule.k, np.float64)

    def strips(rows: np.ndarray) -> Iterator[Block]:
        counts = paced(_ROWS_PER_CALL)
        while len(rows):
            done = _scan_rows(rows[: next(counts)], operands, quotient, rule, floors, room, kept)
            yield kept.block(done, width)
            rows = rows[done:]

    if not arrangement.by_keys:
        yield from strips(np.arange(left.shape[0]))
        return
    for part in parts_if_slow(left.shape[0]):
        by_key = arrangement.rows[(part.start <= arrangement.rows) & (arrangement.rows < part.stop)]
        if (found := _stacked_if_small(strips(by_key))) is not None:
            yield found[np.argsort(by_key)]
        else:
            yield from strips(np.arange(part.start, part.stop))


def _stacked_if_small(strips: Iterator[Block]) -> Block | None:
    held, entries = [], 0
    for strip in strips:
        held.append(strip)
        if (entries := entries + strip.nnz) > _HELD_ENTRIES:
            return None
    return blocks.stack_rows(held)


class _Work(NamedTuple):
    """Of one row."""

    products: int
    hub_entry: int
    """Of the row's positive and finite entries, the one that meets the longest hub."""
    hub_products: int


@inlined
def _work_of(row: int, operands: Any) -> Any:
    left, right = operands.left, operands.right
    products, hub_entry, hub_products = 0, _NO_ENTRY, 0
    for at in range(left.offsets[row], left.offsets[row + 1]):
        feature = u64(left.columns[u64(at)])
        length = right.offsets[feature + u64(1)] - right.offsets[feature]
        products += length
        is_hub = operands.hubs.numbers[feature] != NO_HUB
        if is_hub and length > hub_products and 0 < left.values[u64(at)] < np.inf:
            hub_entry, hub_products = at, length
        prefetch(right.columns, right.offsets[feature])
        prefetch(right.values, right.offsets[feature])
    return _Work(products, hub_entry, hub_products)


@compiled
def _sum_row(row: int, left: Any, right: Any, sums: Any) -> None:
    for at in range(u64(left.offsets[row]), u64(left.offsets[row + 1])):
        feature, factor = u64(left.columns[at]), left.values[at]
        for entry in range(u64(right.offsets[feature]), u64(right.offsets[feature + u64(1)])):
            sums[u64(right.columns[entry])] += factor * right.values[entry]


@compiled
def _sum_and_list(row: int, left: Any, right: Any, skipped: int, room: Any) -> int:
    """Sum a row but for one entry, and list the place of each product. Returns how many.

    Listing each place only once would make every step wait for the last.
    """
    count = u64(0)
    for at in range(left.offsets[row], left.offsets[row + 1]):
        if at == skipped:
            continue
        feature, factor = u64(left.columns[u64(at)]), left.values[u64(at)]
        for entry in range(u64(right.offsets[feature]), u64(right.offsets[feature + u64(1)])):
            room.touched[count] = right.columns[entry]
            room.sums[u64(right.columns[entry])] += factor * right.values[entry]
            count += u64(1)
    return int(count)


@compiled
def _list_row(row: int, operands: Any, room: Any) -> int:
    """List a row's columns and their sums; return how many. One that comes again is then 0."""
    count: int = _sum_and_list(row, operands.left, operands.right, _NO_ENTRY, room)
    for at in range(u64(count)):
        place = u64(room.touched[at])
        room.entries[at], room.sums[place] = room.sums[place], 0
    if operands.arrangement.by_keys:
        for at in range(u64(count)):
            room.touched[at] = operands.arrangement.columns[u64(room.touched[at])]
    return count


@compiled
def _list_with_hub(
    row: int, hub: int, hub_entry: int, operands: Any, quotient: Any, least: float, room: Any
) -> int:
    """The same, without the sums that come from the hub alone and fall short of `least`."""
    left, hubs, factor = operands.left, operands.hubs, operands.left.values[hub_entry]
    others = _sum_and_list(row, left, operands.right, hub_entry, room)
    count: int = list_alone(hubs, hub, factor, quotient, row, least, room, others)
    table = hubs.table[hub]
    for at in range(u64(others)):
        place = u64(room.touched[at])
        total, room.sums[place] = room.sums[place], 0
        room.entries[at] = total + factor * table[place] * (total != 0)
    return count


@compiled
def _scan_rows(
    rows: Any, operands: Any, quotient: Any, rule: Any, floors: Any, room: Any, kept: Any
) -> int:
    """Fill `kept` with the `rows`, as far as they fit; return how many did."""
    left, arrangement = operands.left, operands.arrangement
    places_per_product = 1 if quotient.divides else _PLACES_PER_PRODUCT
    for done, row in enumerate(rows):
        start, first, stop = kept.offsets[done], arrangement.first[row], arrangement.stop[row]
        if start + rule.k > len(kept.columns):
            return done
        work, floor = _work_of(row, operands), floors[row]
        others = work.products - work.hub_products
        if others < 2 * work.hub_products and places_per_product * others < stop - first:
            hub = operands.hubs.numbers[left.columns[work.hub_entry]]
            factor = left.values[work.hub_entry]
            least = max(floor, likely_least(operands.hubs, hub, factor, quotient, row, rule.k))
            count = _list_with_hub(row, hub, work.hub_entry, operands, quotient, least, room)
            columns, sums = room.touched[:count], room.entries[:count]
            size = _keep(row, columns, sums, quotient, rule, least, room, kept, start)
            if size == rule.k or least == floor:
                kept.offsets[done + 1] = start + size
                continue
        if places_per_product * work.products < stop - first:
            count = _list_row(row, operands, room)
            columns, sums = room.touched[:count], room.entries[:count]
            size = _keep(row, columns, sums, quotient, rule, floor, room, kept, start)
        else:
            _sum_row(row, left, operands.right, room.sums)
            columns, sums = arrangement.columns[first:stop], room.sums[first:stop]
            size = _keep(row, columns, sums, quotient, rule, floor, room, kept, start)
            for at in range(u64(len(sums))):
                sums[at] = 0
        kept.offsets[done + 1] = start + size
    return len(rows)


@compiled
def _keep(
    row: int,
    columns: Any,
    sums: Any,
    quotient: Any,
    rule: Any,
    floor: float,
    room: Any,
    kept: Any,
    start: int,
) -> int:
    """Sums are ranked by their entries, which overwrite them, and are handed on as sums."""
    if quotient.divides:
        # In two loops, so that the second divides several at a time.
        for at in range(u64(len(columns))):
            room.terms[at] = quotient.column_terms[u64(columns[at])]
        row_term, factor = quotient.row_terms[row], quotient.row_factors[row]
        for at in range(u64(len(columns))):
            sums[at] = divided(sums[at], row_term + factor * room.terms[at], quotient.overlap)
    size: int = keep_of_row(rule, kept, start, floor, row, columns, sums, room.lanes)
    if quotient.divides:
        for at in range(start, start + size):
            kept.values[at] = sum_of(quotient, row, u64(kept.columns[at]), kept.values[at])
    return size
