"""Weighted sums of blocks: a share is one, and so is a decoded block."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp

from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block, with_values

from .accumulators import RowProducts
from .rules import STRIP_BYTES

_MERGED_BYTES = 4 * STRIP_BYTES
"""Sparse terms are merged when they come to this much."""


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
    weighted = (_weighted(weight, blocks.cast(block, dtype)) for weight, block in terms)
    if sparse:
        held: list[Block] = []
        for block in weighted:
            held.append(_padded(block, shape))
            if sum(map(blocks.block_bytes, held[1:])) > _MERGED_BYTES:
                held = [_merged(held)]
        return _merged(held) if held else blocks.zeros(shape, dtype, sparse)
    total = blocks.allocate(shape, dtype)
    for block in weighted:
        with np.errstate(all="ignore"):
            corner = total[: block.shape[0], : block.shape[1]]
            corner += block.toarray() if sp.issparse(block) else block
    return total


def _weighted(weight: float, block: Block) -> Block:
    with np.errstate(all="ignore"):
        return block if weight == 1 else with_values(block, blocks.values(block) * weight)


def _merged(terms: list[Block]) -> Block:
    """The sum in one pass, as the stacked terms times a matrix that picks a row of each."""
    # SciPy is quick on sorted rows. And a complex 1 would turn an infinity into NaN.
    if len(terms) == 1 or terms[0].dtype.kind == "c" or all(x.has_canonical_format for x in terms):
        with np.errstate(all="ignore"):
            return functools.reduce(operator.add, terms)
    height, stack = terms[0].shape[0], blocks.stack_rows(terms)
    rows = np.arange(stack.shape[0]).reshape(len(terms), height).T.ravel()
    ones = np.ones(len(rows), stack.dtype)
    picks = blocks.csr(ones, rows, np.arange(height + 1) * len(terms), len(rows))
    return blocks.stack_rows(list(RowProducts(stack).strips(picks)))
