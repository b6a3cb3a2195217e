"""Blocks as pandas frames."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from .blocks import Block
from .entries import block_entries
from .labels import Labels


def frame_of(
    block: Block, rows: np.ndarray | None, labels: tuple[Labels | None, Labels | None], ranked: bool
) -> Any:
    """`block` holds `rows` of a matrix, or all. With `ranked`, each row's largest come first."""
    import pandas as pd

    def names(axis: int, lines: np.ndarray) -> np.ndarray:
        lines = lines if axis or rows is None else rows[lines]
        side = labels[axis]
        return side.to_numpy()[lines] if side else lines

    if not sp.issparse(block):
        down, across = (names(axis, np.arange(side)) for axis, side in enumerate(block.shape))
        return pd.DataFrame(block, index=down, columns=across, copy=False)
    entries = block_entries(0, 0, block.sorted_indices())
    if ranked:
        # Sorted backwards and reversed, since an integer's negative may not exist.
        entries = entries.take(np.lexsort((-entries.cols, entries.values, -entries.rows))[::-1])
    columns = {"row": names(0, entries.rows), "column": names(1, entries.cols)}
    return pd.DataFrame(columns | {"value": entries.values})
