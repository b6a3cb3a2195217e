"""A small sample of a product, computed in memory."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from gcepc_storage.blocks import Block
from gcepc_storage.entries import Entries

from .metrics import Columns, finish, table_of
from .moments import Moments
from .query import Query


def sampled_entries(
    sides: Sequence[Entries], lines: Sequence[np.ndarray], height: int, query: Query
) -> np.ndarray:
    """How many entries of each row of a sample's product the query keeps, `top_k` aside.

    The `sides` hold the columns `lines` of A and of B, numbered from 0, which have `height` rows.
    """
    # Only the rows with entries are numbered, since there may be billions of others.
    used, ranks = np.unique(np.concatenate([side.rows for side in sides]), return_inverse=True)
    prepared, columns = [], []
    for side, rows, chosen in zip(sides, np.split(ranks, [len(sides[0].rows)]), lines, strict=True):
        values = side.values.astype(np.result_type(side.values, float))
        block = sp.csr_array((values, (rows, side.cols)), shape=(len(used), len(chosen)))
        if query.metric != "dot":
            moments = Moments.empty(len(chosen))
            moments.include(block)
            table = table_of(query.metric, moments.spreads(height), height, mixed=False)
            columns.append(Columns.from_table(query.metric, table))
            block = columns[-1].prepare(block)
        prepared.append(block)
    product = _product(prepared[0], prepared[1], dense=query.centred)
    if sp.issparse(product) and not query.selects:
        return np.diff(product.indptr)
    if columns:
        product = finish(product, columns[0], columns[1], 0.0, False, float)
    found = sp.coo_array(product)
    (rows, cols), kept = found.coords, found.data != 0
    if query.threshold is not None:
        kept &= found.data >= query.threshold
    if not query.diagonal:
        kept &= lines[0][rows] != lines[1][cols]
    if query.selects:
        kept &= ~np.isnan(found.data)
    return np.bincount(rows[kept], minlength=len(lines[0]))


def _product(a: Block, b: Block, dense: bool) -> Block:
    with np.errstate(all="ignore"):
        if min(x.nnz / max(1, x.shape[0] * x.shape[1]) for x in (a, b)) > 0.25:
            return a.toarray().T @ b.toarray()
        product = a.T.tocsr() @ b
        return product.toarray() if dense else product
