"""Blocks as pandas frames."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..memory.blocks import Block
from ..memory.entries import block_entries
from .labels import Labels
from .ranking import Order, ranked


def frame_of(
    block: Block,
    rows: np.ndarray | None,
    labels: tuple[Labels | None, Labels | None],
    order: Order | None,
) -> Any:
    """`block` holds `rows` of a matrix, or all. With an `order`, each row's best come first."""
    import pandas as pd

    def names(axis: int, lines: np.ndarray) -> np.ndarray:
        lines = lines if axis or rows is None else rows[lines]
        side = labels[axis]
        return side.to_numpy()[lines] if side else lines

    if not sp.issparse(block):
        down, across = (names(axis, np.arange(side)) for axis, side in enumerate(block.shape))
        return pd.DataFrame(block, index=down, columns=across, copy=False)
    entries = block_entries(0, 0, block.sorted_indices())
    if order is not None:
        entries = ranked(entries, order)
    columns = {"row": names(0, entries.rows), "column": names(1, entries.cols)}
    return pd.DataFrame(columns | {"value": entries.values})
