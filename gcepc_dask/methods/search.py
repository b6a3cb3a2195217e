"""As `scan`, but a task prunes what a selection cannot keep; `kernels/search.py` says how."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from gcepc_storage.matrices.ranking import Order
from gcepc_storage.memory.blocks import Block

from ..kernels.search import search
from ..planning import rates
from ..planning.cost import Cost
from ..planning.setting import Setting
from ..worker.sums import Part
from .scan import Scan, ScanMemory, ScannedSums

# The widest panel of B whose partial sums stay in the cache.
_WIDEST = 160_000
# The bounds of a shrunk cosine hold the norms in single precision.
_SHRUNK = 1e15


class SearchMemory(ScanMemory):
    @property
    def fits(self) -> Any:
        return (self.task.width <= _WIDEST) & super().fits


class SearchCost(Cost):
    def multiplying(self) -> Any:
        """How much is pruned cannot be known. This is for text, where it is four fifths."""
        task, b, wanted = self.task, self.b, self.workload.query.top_k or 10
        finished = np.minimum(task.products, task.height * (5 * wanted + 50))
        # A column is met as often as it is long, so the hubs of a graph are finished most.
        length = max(b.entries / max(1, b.width), b.profile.cols.squares / max(1, b.entries))
        searching = task.products * rates.SEARCH_PRODUCT + task.height * rates.SEARCH_ROW
        finishing = finished * (20 + length) * rates.CELL
        indexing = sum(task.share_entries) * rates.SEARCH_ENTRY
        return self.tiling.tasks * (searching + finishing + indexing)


class PrunedSums(ScannedSums):
    def _selected(self, a: Block, b: Block, part: Part) -> Iterator[Block]:
        return search(a, b, *part.pruning())


class Search(Scan):
    name = "search"
    memory_model = SearchMemory
    cost_model = SearchCost
    selecting_sums = PrunedSums
    widest_panel = _WIDEST

    @classmethod
    def suits(cls, setting: Setting) -> bool:
        workload, query = setting.workload, setting.workload.query
        in_range = setting.numerics.finite
        if query.metric.shrink and not query.metric.counts_positions:
            profiles = workload.a.profile, workload.b.profile
            in_range &= all(x.smallest > 1 / _SHRUNK and x.largest < _SHRUNK for x in profiles)
        return super().suits(setting) and query.order is Order.LARGEST and in_range
