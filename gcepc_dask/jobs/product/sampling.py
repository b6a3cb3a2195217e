"""A small sample of a product, computed in memory."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from gcepc_storage.matrices.in_memory import DenseInMemory
from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block
from gcepc_storage.memory.entries import Entries

from ...collectors.pairs.names import DifferentNames
from ...collectors.pairs.pair_rule import StoredKeys
from ...kernels.accumulators import to_sparse
from ...kernels.moments import Moments
from ...kernels.scaling import Noise, floating
from ...metrics.vectors import HeldVectors
from ...query import Query

# An estimate needs few digits.
_DOUBT = 1e-9


def sampled_entries(
    sides: Sequence[Entries], lines: Sequence[np.ndarray], height: int, query: Query
) -> np.ndarray:
    """How many entries of each row of a sample's product the query keeps, `top_k` aside.

    The `sides` hold the columns `lines` of A and of B, numbered from 0, which have `height` rows.
    """
    # Only the rows with entries are numbered, since there may be billions of others.
    used, ranks = np.unique(np.concatenate([side.rows for side in sides]), return_inverse=True)
    given, prepared, columns, metric = [], [], [], query.metric
    for side, rows, chosen in zip(sides, np.split(ranks, [len(sides[0].rows)]), lines, strict=True):
        values = side.values if side.values.itemsize >= 8 else floating(side.values)
        block = sp.csr_array((values, (rows, side.cols)), shape=(len(used), len(chosen)))
        given.append(block)
        if not metric.is_the_sum:
            moments = Moments.empty(len(chosen))
            moments.include(block)
            columns.append(metric.columns(moments.statistics(height), mixed=False))
            block = columns[-1].prepare(block)
        prepared.append(floating(block))
    product = _product(prepared[0], prepared[1], dense=metric.fills_zeros)
    if columns:
        product = metric.finish(product, columns[0], columns[1], Noise())
    if metric.reads_vectors:
        metric.revise(product, columns[0], columns[1], HeldVectors(*given), _DOUBT)
    # The sample's diagonal is where a row and a column are the same line of the operands.
    rules = () if query.diagonal else (DifferentNames(StoredKeys(*map(DenseInMemory, lines))),)
    unranked = dataclasses.replace(query, top_k=None)
    collector = unranked.collector(blocks.values(product).dtype, 0.0, rules)
    (kept,) = collector.collect([product], *map(range, product.shape))
    return np.diff(to_sparse(kept).indptr)


def _product(a: Block, b: Block, dense: bool) -> Block:
    with np.errstate(all="ignore"):
        if min(x.nnz / max(1, x.shape[0] * x.shape[1]) for x in (a, b)) > 0.25:
            return a.toarray().T @ b.toarray()
        product = a.T.tocsr() @ b
        return product.toarray() if dense else product
