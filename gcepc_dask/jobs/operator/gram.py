"""The Gram operator: aᴴ(a·x) in one round, from one set of shares.

It is the paper's product with B = A·x. Where only rows are mixed, and with the Fourier points,
both operands have the same coefficients. A worker's share of B is then its share of A times x.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from gcepc_storage import blocks
from gcepc_storage.matrix import Windowed

from ...coding.decoder import Accuracy, minimal_decoding
from ...worker import operator_tasks
from ...worker.shares import shares_of
from .. import prepare
from .encoding import Encoding
from .replicas import ShareSet


class Gram:
    """Creating it starts to build the shares."""

    def __init__(self, encoding: Encoding, matrix: Windowed) -> None:
        self._encoding, self.plan = encoding, encoding.plan
        plan, code = encoding.plan, encoding.code
        if matrix.column_major:
            matrix = prepare.retile(
                encoding.driver, matrix, plan.panels, encoding.scratch, plan.budget
            )
        slots = range(plan.scheme.workers)
        self._weights = [[term.weight for term in code.terms(slot)] for slot in slots]
        # The coefficients of "b" lack the gradient code's weight, which must count only once.
        encoding.build(lambda i, band, panels: shares_of(code, i, "b", matrix, band, panels, None))

    def multiply(self, x: np.ndarray) -> np.ndarray | None:
        """The product, for a 2-D `x`; None if these shares cannot give it within the contract."""
        how, kind = self._encoding.how, blocks.check_dtype(x.dtype, "x").kind
        exact = kind in "biu" and self.plan.operand.dtype.kind in "biu"
        accuracy = self._exact_accuracy(x) if exact else self.plan.accuracy
        if accuracy is None:
            return None
        # Real shares take the real and imaginary parts as vectors of their own.
        dtype = np.dtype(np.complex128) if kind == "c" else how.working
        vectors = np.ascontiguousarray(x, dtype).view(how.working)

        def work(share_set: ShareSet, cols: range, slot: int) -> Callable[..., np.ndarray]:
            part = vectors[:, blocks.as_slice(cols)]
            return functools.partial(operator_tasks.gram_product, how, part, self._weights[slot])

        total = self._encoding.multiply(vectors.shape[1], how.working, accuracy, work)[0]
        # Mixing spreads NaN and infinity to entries that do not depend on them.
        if self._encoding.code.mixes and not np.isfinite(total).all():
            return None
        return np.rint(total).astype(np.int64) if exact else total.view(dtype)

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
