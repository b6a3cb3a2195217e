"""The Gram operator: aᴴ(a·x) in one round, from one set of shares.

It is the paper's product with B = A·x. Where only rows are mixed, and with the Fourier points,
both operands have the same coefficients. A worker's share of B is then its share of A times x.

With a metric, the shares hold prepared columns, and the rest of it is done to x and the product.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from gcepc_storage import blocks
from gcepc_storage.errors import InputError
from gcepc_storage.matrix import Matrix
from gcepc_storage.windowed import Windowed

from ...coding.decoder import Accuracy, minimal_decoding
from ...kernels.metrics import Columns
from ...planning.gram_layout import check_gram_scheme
from ...planning.workload import Requirements
from ...worker import operator_tasks
from ...worker.shares import read_columns, shares_of
from .. import prepare
from ..factors import Factors
from ..query import check_query
from .encoding import Encoding
from .replicas import ShareSet


def check_gram(gram: bool, source: Matrix, requirements: Requirements) -> None:
    """Refuse what no operator can be, before any work."""
    metric = requirements.query.metric
    if metric == "jaccard":
        raise InputError(
            'metric="jaccard" cannot be an operator: each entry has a divisor of its own, so the '
            "matrix would have to be formed. Use crossprod, or cosine on the ones and zeros."
        )
    if gram:
        check_gram_scheme(requirements.scheme)
        check_query(requirements.query, Factors(source, source))
    elif metric != "dot":
        raise InputError(f"metric={metric!r} compares the columns of a, so it needs gram=True.")


def columns_of(matrix: Windowed, table: Windowed, metric: str) -> Columns:
    """What the client needs of a metric's table."""
    if position := matrix.profile().nonfinite:
        raise InputError(
            f"a[{position[0]}, {position[1]}] is NaN or infinite, and with metric={metric!r} "
            "so would every product be. Replace the value."
        )
    columns = read_columns(metric, table, matrix.whole[1])
    if metric == "correlation":
        # A constant column has none, and NaN in its place would spoil every product.
        columns.gain[~np.isfinite(columns.gain)] = 0
    return columns


class Gram:
    """Creating it starts to build the shares. A metric has its `columns`, stored in `table`."""

    def __init__(
        self, encoding: Encoding, matrix: Windowed, table: Windowed | None, columns: Columns | None
    ) -> None:
        self._encoding, self.plan, self._columns = encoding, encoding.plan, columns
        plan, code = encoding.plan, encoding.code
        if matrix.column_major:
            matrix = prepare.retile(
                encoding.driver, matrix, plan.panels, encoding.scratch, plan.budget
            )
        slots = range(plan.scheme.workers)
        self._weights = [[term.weight for term in code.terms(slot)] for slot in slots]
        metric = plan.numerics.query.metric
        # The coefficients of "b" lack the gradient code's weight, which must count only once.
        encoding.build(
            lambda i, band, panels: shares_of(code, i, "b", matrix, band, panels, table, metric)
        )

    def multiply(self, x: np.ndarray) -> np.ndarray | None:
        """The product, for a 2-D `x`; None if these shares cannot give it within the contract."""
        kind, columns = blocks.check_dtype(x.dtype, "x").kind, self._columns
        if columns:
            return self._with_metric(x, columns)
        exact = kind in "biu" and self.plan.operand.dtype.kind in "biu"
        accuracy = self._exact_accuracy(x) if exact else self.plan.accuracy
        if accuracy is None:
            return None
        total = self._of_shares(x, accuracy)
        # Mixing spreads NaN and infinity to entries that do not depend on them.
        if self._encoding.code.mixes and not np.isfinite(total).all():
            return None
        return np.rint(total).astype(np.int64) if exact else total

    def _with_metric(self, x: np.ndarray, columns: Columns) -> np.ndarray:
        if columns.metric == "cosine":
            return self._of_shares(x, self.plan.accuracy)
        gain, offset = columns.gain[:, None], columns.offset[:, None]
        with np.errstate(all="ignore"):
            x = gain * x
            # One at a time, so that NumPy sums in pairs, which rounds little at any length.
            means = [(columns.offset * column).sum() for column in x.T]
            product: np.ndarray = gain * (self._of_shares(x, self.plan.accuracy) - offset * means)
        return product

    def _of_shares(self, x: np.ndarray, accuracy: Accuracy) -> np.ndarray:
        how = self._encoding.how
        # Real shares take the real and imaginary parts as vectors of their own.
        dtype = np.dtype(np.complex128) if x.dtype.kind == "c" else how.working
        vectors = np.ascontiguousarray(x, dtype).view(how.working)

        def work(share_set: ShareSet, cols: range, slot: int) -> Callable[..., np.ndarray]:
            part = vectors[:, blocks.as_slice(cols)]
            return functools.partial(operator_tasks.gram_product, how, part, self._weights[slot])

        return self._encoding.multiply(vectors.shape[1], how.working, accuracy, work)[0].view(dtype)

    def _exact_accuracy(self, x: np.ndarray) -> Accuracy | None:
        """What makes a product of integers exact, if anything does."""
        profile, accuracy = self.plan.operand.profile, self.plan.accuracy
        sizes = np.abs(x, dtype=np.float64).sum(axis=0).max(initial=0)
        # No sum exceeds this, and neither does what the error is relative to.
        reach = max(1.0, profile.largest**2 * profile.longest_column * float(sizes))
        if reach >= 2.0**52:
            return None
        if not self._encoding.code.mixes:
            return accuracy
        accuracy = dataclasses.replace(accuracy, rtol=min(accuracy.rtol, 0.99 / reach))
        return accuracy if minimal_decoding(self._encoding.code, accuracy) else None
