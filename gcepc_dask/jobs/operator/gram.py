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

from gcepc_storage.errors import InputError
from gcepc_storage.matrices.matrix import Matrix
from gcepc_storage.memory import blocks

from ...coding.decoder import Accuracy, minimal_decoding
from ...metrics.metric import Columns
from ...planning.operator.gram import check_gram_scheme
from ...planning.workload import Requirements
from ...worker import operator_tasks
from ..factors import Factors
from ..query import check_query
from .encoding import Encoding
from .replicas import ShareSet


def check_gram(gram: bool, source: Matrix, requirements: Requirements) -> None:
    """Refuse what no operator can be, before any work."""
    metric = requirements.query.metric
    if not metric.is_a_product:
        raise InputError(
            f'metric="{metric.name}" cannot be an operator: it is no product of matrices, so its '
            "matrix would have to be formed. Use crossprod, or another metric."
        )
    if gram:
        check_gram_scheme(requirements.scheme)
        check_query(requirements.query, Factors(source, source))
    elif not metric.is_the_sum:
        raise InputError(
            f"metric={metric.name!r} compares the columns of a, so it needs gram=True."
        )


def refuse_flaws(matrix: Matrix, metric: str) -> None:
    if position := matrix.profile().nonfinite:
        raise InputError(
            f"a[{position[0]}, {position[1]}] is NaN or infinite, and with metric={metric!r} "
            "so would every product be. Replace the value."
        )


class Gram:
    """Computes aᴴa·x; or a metric's matrix times x, if the shares hold its prepared `columns`."""

    def __init__(self, encoding: Encoding, columns: Columns | None) -> None:
        self._encoding, self.plan, self._columns = encoding, encoding.plan, columns
        slots = range(self.plan.scheme.workers)
        self._weights = [[term.weight for term in encoding.code.terms(slot)] for slot in slots]

    def multiply(self, x: np.ndarray) -> np.ndarray | None:
        """The product, for a 2-D `x`; None if these shares cannot give it within the contract."""
        kind, columns = blocks.check_dtype(x.dtype, "x").kind, self._columns
        if columns:
            gram = functools.partial(self.of_shares, accuracy=self.plan.accuracy)
            return self.plan.numerics.query.metric.times(columns, gram, x)
        exact = kind in "biu" and self.plan.operand.dtype.kind in "biu"
        accuracy = self._exact_accuracy(x) if exact else self.plan.accuracy
        if accuracy is None:
            return None
        total = self.of_shares(x, accuracy)
        if not np.isfinite(total).all():
            # An ordinary product tells an overflow from the operands' own NaN and infinity, which
            # mixing would also have spread to entries that do not depend on them.
            return None
        return np.rint(total).astype(np.int64) if exact else total

    def of_shares(self, x: np.ndarray, accuracy: Accuracy) -> np.ndarray:
        """The shares' own Gram matrix times `x`, in floating point."""
        arithmetic = self._encoding.arithmetic
        # Real shares take the real and imaginary parts as vectors of their own.
        dtype = np.dtype(np.complex128) if x.dtype.kind == "c" else arithmetic.working
        vectors = np.ascontiguousarray(x, dtype).view(arithmetic.working)

        def work(share_set: ShareSet, cols: range, slot: int) -> Callable[..., np.ndarray]:
            part = np.ascontiguousarray(vectors[:, blocks.as_slice(cols)])
            return functools.partial(
                operator_tasks.gram_product, arithmetic, part, self._weights[slot]
            )

        return self._encoding.multiply(vectors.shape[1], arithmetic.working, accuracy, work)[
            0
        ].view(dtype)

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
