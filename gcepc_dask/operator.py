"""The operator that `gcepc.encode` returns."""

from __future__ import annotations

import weakref
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from .display import summaries
from .display.html import html_table
from .display.text import text_table
from .jobs.operator.encoded_matrix import EncodedMatrix


class Operator(LinearOperator):
    """A matrix whose encoded shares stay on the workers. `gcepc.encode` returns one.

    ``op @ x``, ``op.T @ y`` and ``op.H @ y`` take vectors and blocks of vectors, and keep the
    accuracy contract of `crossprod`. Close it, or use it in a ``with`` block, to free the workers.

    Attributes
    ----------
    dtype : numpy.dtype
        float64 or complex128 whatever the matrix has, so that solvers work in double precision.
        An integer matrix times integers still gives exact int64.
    tolerance : int
        How many workers may stall without delaying a product.
    schemes : (Scheme, Scheme)
        For ``op @ x`` and for ``op.T @ y``.
    nbytes : (int, int)
        The size of the shares of each of the two directions.
    """

    def __init__(self, encoded: EncodedMatrix) -> None:
        self._encoded = encoded
        self._plans = forward, backward = [direction.plan for direction in encoded.directions]
        super().__init__(forward.numerics.working, backward.operand.profile.shape)
        self.tolerance = encoded.tolerance
        self.schemes = forward.scheme, backward.scheme
        self.nbytes = forward.nbytes, backward.nbytes
        self._finalizer = weakref.finalize(self, encoded.close)

    def _product(self, x: Any, transposed: bool) -> np.ndarray:
        x = x.toarray() if sp.issparse(x) else np.asarray(x)
        return self._encoded.multiply(x[:, None] if x.ndim == 1 else x, transposed)

    def _matmat(self, x: Any) -> np.ndarray:
        return self._product(x, transposed=False)

    def _rmatmat(self, x: Any) -> np.ndarray:
        if self.dtype.kind != "c":
            return self._product(x, transposed=True)
        return self._product(x.conj(), transposed=True).conj()

    _matvec, _rmatvec = _matmat, _rmatmat

    def close(self) -> None:
        """Free the shares and the temporary store, and stop a cluster that `encode` started."""
        self._finalizer()

    def __enter__(self) -> Operator:
        return self

    def __exit__(self, *exception: Any) -> None:
        self.close()

    def _summary(self) -> summaries.Summary:
        return summaries.of_operator(self._plans, self.tolerance, not self._finalizer.alive)

    def __repr__(self) -> str:
        return text_table(self._summary())

    def _repr_html_(self) -> str:
        return html_table(self._summary())
