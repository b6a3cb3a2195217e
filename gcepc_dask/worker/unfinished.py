"""A metric's answer, seen as the sums that it came from, for `verify`."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.memory.blocks import Block
from gcepc_storage.views.densified import densified
from gcepc_storage.views.mapped import Change, mapped

from ..metrics.metric import Columns, Metric


def unfinished(answer: Windowed, metric: Metric[Any], down: Columns, across: Columns) -> Windowed:
    entries = densified(answer) if metric.fills_zeros else answer
    return mapped(entries, _Unfinish(metric, down, across))


@dataclasses.dataclass(frozen=True)
class _Unfinish(Change):
    metric: Metric[Any]
    down: Columns
    across: Columns
    step = "unfinished"

    def dtype(self, given: np.dtype) -> np.dtype:
        return np.result_type(given, np.float64)

    def apply(self, block: Block, row: int, col: int) -> Block:
        down, across = self.down[row:][: block.shape[0]], self.across[col:][: block.shape[1]]
        return self.metric.unfinish(block, down, across)
