"""As `panels`, but a task selects from each sparse row as it is summed, and stores no other sum."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block

from ..kernels.accumulators import SparseSum, empty_strips
from ..kernels.hubs import TABLE_BYTES
from ..kernels.rules import CACHED_WIDTH
from ..kernels.scan import Arrangement, scan
from ..planning import rates
from ..planning.cost import Cost
from ..planning.memory import Memory
from ..planning.setting import Setting
from ..worker.panel_sums import UnspilledSums
from ..worker.sums import Part
from .panels import Panels

# Squares of values within this factor of 1 neither overflow nor vanish.
_MODERATE = 1e100


class ScanMemory(Memory):
    copies = 2.0

    @classmethod
    def side_bytes(cls, setting: Setting, height: Any, width: Any) -> Any:
        hubs = np.minimum(2 * TABLE_BYTES, 256 * width)
        return super().side_bytes(setting, height, width) + 40 * height + 60 * width + hubs

    def at_once_room(self, room: Any) -> Any:
        return room / 2

    def is_dense(self, room: Any, sparse_fits: Any) -> Any:
        return np.False_

    @property
    def fits(self) -> Any:
        return (self.task.width <= CACHED_WIDTH) & super().fits


class ScanCost(Cost):
    def products_seconds(self, products: Any) -> Any:
        """Of one task."""
        listed = np.minimum(products, self.task.cells)
        turning = self.task.share_entries[0] * rates.LINK_ENTRY
        return products * rates.SCATTER_PRODUCT + listed * rates.SCAN_ENTRY + turning

    def multiplying(self) -> Any:
        return self.tiling.tasks * self.products_seconds(self.task.products)


class ScannedSums(UnspilledSums):
    def _strips(self, total: SparseSum, part: Part) -> Iterator[Block]:
        if (held := total.operands()) is None:
            return empty_strips((len(part.rows), len(part.cols)), self.arithmetic.working)
        return self._selected(*held, part)

    def _selected(self, a: Block, b: Block, part: Part) -> Iterator[Block]:
        arrangement = Arrangement.plain(a.shape[1], b.shape[1])
        return scan(blocks.transpose(a), b, arrangement, *part.pruning())


class Scan(Panels):
    name = "scan"
    memory_model = ScanMemory
    cost_model: ClassVar[type[Cost]] = ScanCost
    selecting_sums = ScannedSums
    takes_bands = False
    widest_panel = CACHED_WIDTH

    @classmethod
    def suits(cls, setting: Setting) -> bool:
        workload, query = setting.workload, setting.workload.query
        has_floor = query.top_k is not None or query.least_merit > 0
        profiles = workload.a.profile, workload.b.profile
        moderate = all(x.smallest > 1 / _MODERATE and x.largest < _MODERATE for x in profiles)
        # Other metrics bring their columns to the norm 1, and need the norms no further.
        in_range = moderate or not (query.metric.is_the_sum or query.metric.shrink)
        real = setting.numerics.working == np.float64
        return setting.undivided and workload.sparse and has_floor and real and in_range
