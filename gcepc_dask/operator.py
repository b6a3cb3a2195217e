"""`encode`, and the operator that it returns."""

from __future__ import annotations

import weakref
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from gcepc_storage.errors import InputError, InputTypeError
from gcepc_storage.opening import open_matrix

from .cluster.record import Record
from .coding.scheme import Scheme
from .display import summaries
from .display.html import html_table
from .display.operator_summary import of_operator
from .display.progress import watching
from .display.text import text_table
from .jobs.operator.encoded_matrix import EncodedMatrix
from .jobs.options import Options

if TYPE_CHECKING:
    from distributed import Client


class _Unmasked(LinearOperator):
    """Refuses masked arrays, whose masks SciPy would drop before a product could see them."""

    def dot(self, x: Any) -> Any:
        return super().dot(_unmasked(x))

    def __rmul__(self, x: Any) -> Any:
        return super().__rmul__(_unmasked(x))

    def _transpose(self) -> LinearOperator:
        return _View(super()._transpose())

    def _adjoint(self) -> LinearOperator:
        return _View(super()._adjoint())


class _View(_Unmasked):
    """An operator's transpose or adjoint."""

    def __init__(self, view: LinearOperator) -> None:
        super().__init__(view.dtype, view.shape)
        self._view = view

    def _matmat(self, x: Any) -> Any:
        return self._view.matmat(_columns(x))

    def _rmatmat(self, x: Any) -> Any:
        return self._view.rmatmat(_columns(x))

    _matvec, _rmatvec = _matmat, _rmatmat


def _unmasked(x: Any) -> Any:
    if np.ma.isMaskedArray(x) and np.ma.is_masked(x):
        raise InputError("x has masked entries. Pass x.filled(0) or another fill.")
    return x


def _columns(x: Any) -> np.ndarray:
    array = x.toarray() if sp.issparse(x) else np.asarray(_unmasked(x))
    return array[:, None] if array.ndim == 1 else array


class Operator(_Unmasked):
    """A matrix whose encoded shares stay on the workers. `gcepc.encode` returns one.

    ``op @ x``, ``op.T @ y`` and ``op.H @ y`` take vectors and blocks of vectors, and keep the
    accuracy contract of `crossprod`. With ``gram=True`` it stands for aᴴa, and entry i of a product
    is within rtol·‖a_i‖·Σ_k ‖a_k‖·|x_k|. Close it, or use it in a ``with`` block, to free the
    workers.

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

    def _matmat(self, x: Any) -> np.ndarray:
        return self._encoded.multiply(_columns(x))

    def _rmatmat(self, x: Any) -> np.ndarray:
        if self._encoded.gram:
            return self._matmat(x)
        if self.dtype.kind != "c":
            return self._encoded.multiply(_columns(x), transposed=True)
        return self._encoded.multiply(_columns(x).conj(), transposed=True).conj()

    _matvec, _rmatvec = _matmat, _rmatmat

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
    storage_options: Mapping[str, Any] | None = None,
) -> Operator:
    """Encode `a` onto the workers once, for many products with vectors.

    A cluster that this call starts lasts until the operator is closed. The arguments are those of
    `crossprod`, and these:

    Parameters
    ----------
    gram : bool
        Stand for aᴴa, which is never formed, and not for `a`. A product is then one round, on one
        set of shares, and only vectors as long as `a` is wide travel.
    metric : {"dot", "cosine", "covariance", "correlation"}
        With `gram`, stand for this matrix of the columns. A constant column has the correlation 0
        with every column, since NaN would spoil every product.

    Returns
    -------
    Operator
        A `scipy.sparse.linalg.LinearOperator`, and a context manager.

    Examples
    --------
    >>> with encode("counts.h5ad", client=client) as op:  # doctest: +SKIP
    ...     u, s, vt = scipy.sparse.linalg.svds(op, k=10)
    >>> with encode("counts.h5ad", gram=True, client=client) as op:  # doctest: +SKIP
    ...     squares, v = scipy.sparse.linalg.eigsh(op, k=10)
    """
    options = Options.among(locals())
    if not isinstance(gram, bool | np.bool_):
        raise InputTypeError(f"gram must be True or False, not {gram!r}.")
    matrix = open_matrix(a, storage_options=storage_options)
    with watching(progress) as watcher:
        return Operator(EncodedMatrix(matrix, options, Record(watcher), bool(gram)))
