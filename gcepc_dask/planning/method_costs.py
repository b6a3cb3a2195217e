"""Where the cost of each other method differs from that of reading panels."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from ..kernels.rules import SEARCH_WIDTH
from . import rates
from .budget import whole_bytes
from .cost import Cost, filled, reading, retiling
from .cuts import UNEVEN
from .setting import Setting

# A join's buckets are cut by expected sizes, and should fit when they come out larger.
_JOIN_MARGIN = 1.15


class RowsCost(Cost):
    @functools.cached_property
    def reads(self) -> list[tuple[Any, Any, Any]]:
        a, budget = self.a, self.setting.budget
        size = self.n * self.kept * (a.entries * a.entry_bytes + 16.0 * a.width)
        rate = rates.REMOTE_BYTE if a.remote else rates.READ_BYTE
        of_b = reading(self.b, self.n, self.bands, self.m * self.kept, budget)
        return [(size * rate, size, self.m < 0), of_b]

    @functools.cached_property
    def holds_shares(self) -> Any:
        return self.m < 0

    @functools.cached_property
    def line_bytes(self) -> Any:
        return self.setting.line_bytes(0, self.width)

    @functools.cached_property
    def held_bytes(self) -> Any:
        b = self.b
        size = b.entries / self.n * b.entry_bytes + 8.0 * b.height * b.sparse
        # It is read in slabs, which are then stacked; or is read and then transposed.
        return size * (2.2 if b.sparse else 1.1)

    @functools.cached_property
    def dense(self) -> Any:
        return self.m < 0

    @property
    def scattered_bytes(self) -> Any:
        return self.held_bytes

    @property
    def fits(self) -> Any:
        return self.held_bytes <= self.room

    def multiplying(self) -> Any:
        saved = self.share_entries[0] * (0.7 * rates.LINK_ENTRY if self.b.sparse else 0)
        return super().multiplying() - self.tasks * saved


class SlabsCost(RowsCost):
    @functools.cached_property
    def held_bytes(self) -> Any:
        return self.cells * self.setting.cell_bytes * UNEVEN

    @property
    def fits(self) -> Any:
        return self.held_bytes <= self.room + 2 * self.setting.budget.slab

    def moving(self) -> Any:
        """What is dealt is removed at once, so its pages are used again and again."""
        dealt = self.n * self.a.entries
        return dealt * (rates.JOIN_ENTRY / 2 + 2 * rates.READ_BYTE * (self.a.entry_bytes + 4))


class JoinCost(Cost):
    @functools.cached_property
    def bucket(self) -> tuple[Any, Any]:
        """A panel's rows that have an entry, and the entries of B in those."""
        a, b, products = self.a, self.b, self.load.products
        rows = filled(a.entries / self.m, float(max(1, a.height)))
        # Weighted by B's entries, a row of A has this many entries in the panel.
        met = products / max(1, b.entries) / self.m
        return rows, -b.entries * np.expm1(-met)

    @functools.cached_property
    def bucket_bytes(self) -> tuple[Any, Any]:
        rows, entries = self.bucket
        a = self.a.entries / self.m * self.a.entry_bytes
        return a + 8 * rows, entries * self.b.entry_bytes + 8 * rows

    @functools.cached_property
    def holds_shares(self) -> Any:
        return self.m < 0

    @functools.cached_property
    def held_bytes(self) -> Any:
        return whole_bytes(*self.bucket_bytes) * _JOIN_MARGIN

    @property
    def fits(self) -> Any:
        short = self.bucket[0] * _JOIN_MARGIN <= (self.setting.summation.rows_per_sum or np.inf)
        return short & (self.held_bytes <= self.setting.whole_room(self.room)) & super().fits

    @functools.cached_property
    def reads(self) -> list[tuple[Any, Any, Any]]:
        found = []
        budget = self.setting.budget
        spills = 1 + self.m * sum(self.bucket_bytes) / (budget.room / 2)
        for x, size in zip((self.a, self.b), self.bucket_bytes, strict=True):
            rate = rates.REMOTE_BYTE if x.remote else rates.READ_BYTE
            pieces = self.tasks * (size * rate + spills * rates.READ_PIECE)
            pieces = pieces + self.tasks * size / x.entry_bytes * rates.FILTER_ENTRY * (self.n > 1)
            again = np.full(self.m.shape, x.column_major)
            found.append((pieces, x.entries * x.entry_bytes + self.tasks * size, again))
        return found

    @functools.cached_property
    def preparing(self) -> Any:
        sides = (self.a,) if self.load.gram else (self.a, self.b)
        rate = rates.REMOTE_BYTE if self.a.remote or self.b.remote else rates.READ_BYTE
        once = sum(
            (x.entries * x.entry_bytes + 16.0 * x.height) * rate + x.column_major * retiling(x, 1)
            for x in sides
        )
        dealt = self.m * sum(self.bucket_bytes) * (rates.JOIN_BYTE + max(rate, rates.WRITE_BYTE))
        return once + dealt + self.a.entries * rates.JOIN_ENTRY + 8 * rates.TASK_LATENCY

    @functools.cached_property
    def spills(self) -> Any:
        return 0 * self.m

    def reading(self) -> Any:
        return super().reading() + self.preparing


class SearchCost(Cost):
    @functools.cached_property
    def dense(self) -> Any:
        return self.m < 0

    @property
    def fits(self) -> Any:
        return (self.width <= SEARCH_WIDTH) & super().fits

    def multiplying(self) -> Any:
        """How much is pruned cannot be known. This is for text, where it is four fifths."""
        (a, b), wanted = self.share_entries, self.load.query.top_k or 10
        finished = np.minimum(self.products, self.height * (5 * wanted + 50))
        # A column is met as often as it is long, so the hubs of a graph are finished most.
        length = max(
            self.b.entries / max(1, self.b.width),
            self.b.profile.cols.squares / max(1, self.b.entries),
        )
        searching = self.products * rates.SEARCH_PRODUCT + self.height * rates.SEARCH_ROW
        finishing = finished * (20 + length) * rates.CELL
        return self.tasks * (searching + finishing + (a + b) * rates.SEARCH_ENTRY)


def cost_of(setting: Setting, m: Any, n: Any, bands: Any) -> Cost:
    kinds = {
        "panels": Cost,
        "rows": RowsCost,
        "slabs": SlabsCost,
        "join": JoinCost,
        "search": SearchCost,
    }
    return kinds[setting.method](setting, m, n, bands)
