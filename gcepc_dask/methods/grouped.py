"""For `within`: sparse operands are split by key, and then go the way that suits their work."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block

from ..kernels.accumulators import SparseSum
from ..kernels.keys import Split, split_by_key
from ..kernels.scan import scan
from ..kernels.search import search
from ..planning import rates
from ..planning.reading import Reading, byte_seconds
from ..planning.setting import Setting
from ..worker.panel_sums import UnspilledSums
from ..worker.shares import Share
from ..worker.slabs import built
from ..worker.sums import Cut, Part
from .panels import Panels
from .scan import Scan, ScanCost
from .search import Search, SearchMemory

# A search pays for its index only if it has so many products for each entry to prune.
_WORTH_SEARCHING = 150


class GroupedMemory(SearchMemory):
    copies = 3.0


class GroupedCost(ScanCost):
    @functools.cached_property
    def reads(self) -> list[Reading]:
        if not (self.a.column_major and self.b.column_major):
            return super().reads
        tiling = self.tiling
        size = tiling.tasks * sum(self.task.share_entries) * self.a.entry_bytes
        size = size * (1 - tiling.on_diagonal / 2)
        return [Reading(size * byte_seconds(self.a, self.b), size, retiled=False)]

    def multiplying(self) -> Any:
        task = self.task
        share = (self.workload.pairs.of_equal_keys or 0) / max(1.0, self.a.width * self.b.width)
        products, entries = task.products * share, sum(task.share_entries)
        seconds = self.products_seconds(products)
        if Search.suits(self.setting):
            searching = products * rates.SEARCH_PRODUCT + entries * rates.SEARCH_ENTRY
            seconds = np.where(products > _WORTH_SEARCHING * entries, searching, seconds)
        return self.tiling.tasks * (seconds + entries * rates.SPLIT_BY_KEY)


class GroupedSums(UnspilledSums):
    def __init__(self, *arguments: Any, may_scan: bool, may_search: bool, **named: Any) -> None:
        super().__init__(*arguments, **named)
        self._may_scan, self._may_search = may_scan, may_search

    def of(self, part: Part) -> Iterator[Block] | Cut:
        """Vectors that are stored as rows are split as they are read, and never turned."""
        if isinstance(self.a, Share) and self.a.matrix.column_major and self.b.matrix.column_major:
            a, b = self.a.columns(part.rows), self.b.columns(part.cols)
            fits = a.most_bytes() + b.most_bytes() <= self.arithmetic.held_bytes
            if fits and self.arithmetic.summation.rows_per_sum is None:
                left = self._vectors(a)
                right = left if self.gram and a.pieces == b.pieces else self._vectors(b)
                return self._of_split(split_by_key(left, right, part.pairs().groups), part)
        return super().of(part)

    def _vectors(self, share: Share) -> Block:
        vectors = built(share.transposed(), self.arithmetic.slab_bytes)
        return blocks.cast(vectors, self.arithmetic.working)

    def _strips(self, total: SparseSum, part: Part) -> Iterator[Block]:
        if (held := total.operands()) is None:
            return super()._strips(total, part)
        a, b = map(blocks.transpose, held)
        del held
        return self._of_split(split_by_key(a, b, part.pairs().groups), part)

    def _of_split(self, split: Split, part: Part) -> Iterator[Block]:
        entries = split.left.nnz + split.right.nnz
        if self._may_search and split.products > _WORTH_SEARCHING * entries:
            a, b = split.operands()
            return search(a, b, *part.pruning())
        if self._may_scan:
            return scan(split.left, split.right, split.arrangement, *part.pruning())
        total = SparseSum((len(part.rows), len(part.cols)), self.arithmetic.working)
        total.add(*split.operands())
        return super()._strips(total, part)


class Grouped(Panels):
    name = "grouped"
    memory_model = GroupedMemory
    cost_model = GroupedCost
    takes_bands = False
    widest_panel = Search.widest_panel

    @property
    def selecting_sums(self) -> Any:  # type: ignore[override]
        setting = self.layout.setting
        return functools.partial(
            GroupedSums, may_scan=Scan.suits(setting), may_search=Search.suits(setting)
        )

    @classmethod
    def suits(cls, setting: Setting) -> bool:
        workload = setting.workload
        return setting.undivided and workload.sparse and workload.pairs.of_equal_keys is not None
