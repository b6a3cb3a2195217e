"""`encode`, and the operator that it returns."""

from __future__ import annotations

import math
import weakref
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from gcepc_storage.errors import InputError
from gcepc_storage.opening import open_matrix
from gcepc_storage.transforms.checks import true_or_false

from .cluster.record import Record
from .coding.scheme import Scheme
from .display import summaries
from .display.html import html_table
from .display.operator_summary import of_operator
from .display.progress import watching
from .display.text import text_table
from .jobs.operator.encoded_matrix import EncodedMatrix
from .jobs.options import Options, Path

if TYPE_CHECKING:
    from distributed import Client


class _ByColumns(LinearOperator):
    """Turns all that SciPy passes into one 2-D array of column vectors.

    Masked arrays are refused, since SciPy would drop their masks before a product could see them.
    """

    def _times(self, x: np.ndarray, adjoint: bool) -> np.ndarray:
        raise NotImplementedError

    def _times_matrices(self, x: Any, adjoint: bool) -> np.ndarray:
        """From SciPy 1.18 on, `x` may be a stack of matrices."""
        stack = np.moveaxis(_array(x), -2, 0)
        product = self._times(stack.reshape(len(stack), math.prod(stack.shape[1:])), adjoint)
        return np.moveaxis(product.reshape(len(product), *stack.shape[1:]), 0, -2)

    def _times_vectors(self, x: Any, adjoint: bool) -> np.ndarray:
        """`x` is one column; or from SciPy 1.18 on, it may be a batch of rows."""
        x, length = _array(x), self.shape[0 if adjoint else 1]
        if x.shape == (length, 1):
            return self._times(x, adjoint)
        product = self._times(x.reshape(math.prod(x.shape[:-1]), x.shape[-1]).T, adjoint)
        return product.T.reshape(*x.shape[:-1], len(product))

    def _matmat(self, x: Any) -> np.ndarray:
        return self._times_matrices(x, adjoint=False)

    def _rmatmat(self, x: Any) -> np.ndarray:
        return self._times_matrices(x, adjoint=True)

    def _matvec(self, x: Any) -> np.ndarray:
        return self._times_vectors(x, adjoint=False)

    def _rmatvec(self, x: Any) -> np.ndarray:
        return self._times_vectors(x, adjoint=True)

    def dot(self, x: Any) -> Any:
        return super().dot(_unmasked(x))

    def __rmul__(self, x: Any) -> Any:
        return super().__rmul__(_unmasked(x))

    if hasattr(LinearOperator, "rdot"):

        def rdot(self, x: Any) -> Any:
            return super().rdot(_unmasked(x))

    def _transpose(self) -> LinearOperator:
        return _View(super()._transpose())

    def _adjoint(self) -> LinearOperator:
        return _View(super()._adjoint())


class _View(_ByColumns):
    """An operator's transpose or adjoint."""

    def __init__(self, view: LinearOperator) -> None:
        super().__init__(view.dtype, view.shape)
        self._view = view

    def _times(self, x: np.ndarray, adjoint: bool) -> np.ndarray:
        product: np.ndarray = self._view.rmatmat(x) if adjoint else self._view.matmat(x)
        return product


def _unmasked(x: Any) -> Any:
    if np.ma.isMaskedArray(x) and np.ma.is_masked(x):
        raise InputError("x has masked entries. If they stand for zeros, pass x.filled(0).")
    return x


def _array(x: Any) -> np.ndarray:
    array: np.ndarray = x.toarray() if sp.issparse(x) else np.asarray(_unmasked(x))
    return array


class Operator(_ByColumns):
    """A matrix whose encoded shares stay on the workers. `encode` returns one.

    It is a SciPy ``LinearOperator``: ``op @ x``, ``op.T @ y`` and ``op.H @ y`` take vectors and
    blocks of vectors. Close it, or use it in a ``with`` block, to free the workers.

    Products keep the accuracy contract of `crossprod`. With ``gram=True``, entry i is within
    rtol·‖a_i‖·Σ_k ‖a_k‖·abs(x_k), unless a·x underflows. For a covariance the columns' standard
    deviations take the place of their norms, and for a correlation or cosine 1 does. Vectors with
    NaN or huge integers go through ordinary products, which are slower. Masked ones are refused.

    It stands for the matrix as it was encoded. Lost shares are built again from the source; if that
    has changed meanwhile, a product that needs them is an `InputError`.

    Attributes
    ----------
    dtype : numpy.dtype
        float64 or complex128 whatever the matrix has, so that solvers work in double precision.
        An integer matrix times integers still gives exact int64.
    tolerance : int
        How many workers may stall without delaying a product.
    schemes : tuple of Scheme
        For ``op @ x`` and for ``op.T @ y``; or just one, for a Gram operator.
    nbytes : tuple of int
        The size of the shares of each of these.
    """

    def __init__(self, encoded: EncodedMatrix) -> None:
        self._encoded, self._plans = encoded, encoded.plans
        a = self._plans[-1].operand
        shape = a.width if encoded.gram else a.height, a.width
        super().__init__(self._plans[-1].numerics.working, shape)
        self.tolerance = encoded.tolerance
        self.schemes = tuple(plan.scheme for plan in self._plans)
        self.nbytes = tuple(plan.nbytes for plan in self._plans)
        self._finalizer = weakref.finalize(self, encoded.close)

    def _times(self, x: np.ndarray, adjoint: bool) -> np.ndarray:
        if self._encoded.gram or not adjoint:
            return self._encoded.multiply(x)
        if self.dtype.kind != "c":
            return self._encoded.multiply(x, transposed=True)
        return self._encoded.multiply(x.conj(), transposed=True).conj()

    def close(self) -> None:
        """Free the shares and the temporary store, and stop a cluster that `encode` started."""
        self._finalizer()

    def __enter__(self) -> Operator:
        return self

    def __exit__(self, *exception: Any) -> None:
        self.close()

    def _summary(self) -> summaries.Summary:
        return of_operator(self._plans, self.tolerance, not self._finalizer.alive)

    def __repr__(self) -> str:
        return text_table(self._summary())

    def _repr_html_(self) -> str:
        return html_table(self._summary())


def encode(
    a: Any,
    *,
    gram: bool = False,
    metric: str = "dot",
    client: Client | None = None,
    scheme: Scheme | None = None,
    stragglers: int | None = None,
    rtol: float | None = None,
    memory: int | str | None = None,
    share_workers: bool = False,
    progress: bool | None = None,
    workers: int | None = None,
    min_workers: int | None = None,
    scratch: Path | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Operator:
    """Encode `a` onto the workers once, for many products with vectors.

    A cluster that this call starts lasts until the operator is closed. The arguments are those of
    `crossprod`, and these:

    Parameters
    ----------
    gram : bool
        Stand for aᴴa, which is never formed, and not for `a`. A product is then one round, on one
        set of shares, and only vectors as long as `a` is wide travel. A `scheme` for it needs
        ``k_a=1``, ``k_b=1`` and the default points.
    metric : {"dot", "cosine", "covariance", "correlation", "spearman"}
        With `gram`, stand for this matrix of the columns. A constant column has the correlation 0
        with every column, since NaN would spoil every product. A matrix with NaN is refused, and
        a sparse one stays sparse.

    Returns
    -------
    Operator

    Examples
    --------
    >>> with gcepc.encode(np.array([[1, 2], [0, 3]])) as op:
    ...     (op @ np.array([1, 1])).tolist()
    [3, 3]
    """
    options = Options.among(locals())
    gram = true_or_false("gram", gram)
    matrix = open_matrix(a, storage_options=storage_options)
    with watching(progress) as watcher:
        return Operator(EncodedMatrix(matrix, options, Record(watcher), bool(gram)))
