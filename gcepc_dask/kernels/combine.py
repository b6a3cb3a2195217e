"""Weighted sums of blocks: a share is one, and so is a decoded block."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp

from gcepc_storage import blocks
from gcepc_storage.blocks import Block

from .scaling import with_values


def _padded(block: Block, shape: tuple[int, int]) -> Block:
    if block.shape == shape:
        return block
    indptr = np.pad(block.indptr, (0, shape[0] - block.shape[0]), mode="edge")
    return blocks.csr(block.data, block.indices, indptr, shape[1])


def weighted_sum(
    terms: Iterable[tuple[float, Block]], shape: tuple[int, int], dtype: Any, sparse: bool
) -> Block:
    """Σ weight·block. A smaller block lies in the top left corner, as if padded with zeros.

    A weight of 1 multiplies nothing, so integers stay exact and infinities stay what they are.
    """
    total = None if sparse else blocks.allocate(shape, dtype)
    for weight, block in terms:
        block = blocks.cast(block, dtype)
        with np.errstate(all="ignore"):
            if weight != 1:
                block = with_values(block, blocks.values(block) * weight)
            if sparse:
                total = _padded(block, shape) if total is None else total + _padded(block, shape)
            else:
                assert total is not None
                corner = total[: block.shape[0], : block.shape[1]]
                corner += block.toarray() if sp.issparse(block) else block
    return blocks.zeros(shape, dtype, sparse) if total is None else total


def without_zeros(block: Block) -> Block:
    """A sparse block without its explicit zeros, leaving the one given as it is."""
    if block.data.all():
        return block
    block = block.copy()
    block.eliminate_zeros()
    return block
