"""A finished product."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from gcepc_storage.errors import InputError
from gcepc_storage.matrices.matrix import Matrix
from gcepc_storage.matrices.members import Members

from .display import summaries
from .display.html import html_table
from .display.picture import picture
from .report import Report


class Product(Members):
    """A product at rest in its store. `crossprod` and `matmul` return one, and take one.

    If it was computed without `out`, its temporary store is removed with this object and the
    Dask arrays made from it. It is indexed, reduced and transformed as a `Matrix` is.

    Attributes
    ----------
    shape : tuple of int
        As NumPy would give it: an operand that is a vector contributes no axis.
    dtype : numpy.dtype
    row_labels, column_labels : numpy.ndarray or None
        The names of the operands' columns, or for `matmul` of the first one's rows.
    report : Report
        What happened during the run, and the error bound that it reached.
    """

    def __init__(self, matrix: Matrix, report: Report, axes: tuple[bool, bool]) -> None:
        self._matrix, self.report = matrix, report
        self._axes = axes
        self._index = tuple(slice(None) if kept else 0 for kept in axes)
        self.shape = tuple(side for side, kept in zip(matrix.shape, axes, strict=True) if kept)
        self.dtype = matrix.dtype

    def __gcepc_matrix__(self) -> Matrix:
        """The product as an operand."""
        if len(self.shape) != 1:
            return self._matrix
        matrix = self._matrix
        if self._index[0] == 0:
            matrix = matrix.transposed()
        return matrix.replace(vector=True)

    def _shaped(self, array: Any) -> Any:
        return array if len(self.shape) == 2 else array[self._index]

    @property
    def row_labels(self) -> np.ndarray | None:
        return self.__gcepc_matrix__().row_labels

    @property
    def column_labels(self) -> np.ndarray | None:
        return self.__gcepc_matrix__().column_labels

    @property
    def T(self) -> Product:
        """The transpose, as a view. Nothing is read or copied."""
        return Product(self._matrix.T, self.report, self._axes) if len(self.shape) == 2 else self

    @property
    def nnz(self) -> int:
        """The entries that a sparse product stores, or that are not zero in a dense one."""
        return self._matrix.nnz

    def diagonal(self) -> np.ndarray:
        """The entries (i, i), as a NumPy vector."""
        if len(self.shape) != 2:
            raise InputError(f"A product of shape {self.shape} has no diagonal.")
        return self._matrix.diagonal()

    def __getitem__(self, key: Any) -> Any:
        if len(self.shape) == 2:
            return self._matrix[key]
        if not self.shape:
            return self.to_numpy()[key]
        return self.__gcepc_matrix__()[(*key, 0) if isinstance(key, tuple) else (key, 0)]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self._shaped(self._matrix.__array__(dtype, copy)))

    def to_pandas(self, rows: Any = None) -> Any:
        """Load the product, or some `rows`, as `Matrix.to_pandas` does."""
        plan = self.report.plan
        if self._axes == (False, True) and (plan.top_k or plan.threshold is not None):
            # The matches of one query are a row, as those of several are.
            return self._matrix.to_pandas(rows)
        return self.__gcepc_matrix__().to_pandas(rows)

    def to_neighbors(self) -> tuple[np.ndarray, np.ndarray]:
        """Load each row's values and their columns, best first, as `Matrix.to_neighbors` does."""
        return self._matrix.to_neighbors()

    def connected_components(self) -> np.ndarray:
        """Each row's group number, as `Matrix.connected_components` gives it."""
        return self._matrix.connected_components()

    def to_scipy(self) -> sp.csr_array:
        """Load the product as a SciPy CSR array with sorted indices. It always has two axes."""
        return self._matrix.to_scipy()

    def to_numpy(self) -> np.ndarray:
        """Load the product as a dense NumPy array."""
        return np.asarray(self._shaped(self._matrix.to_numpy()))

    def to_sparse(self) -> Any:
        """Load the product as a ``sparse.COO`` array."""
        return self._matrix.to_sparse().reshape(self.shape)

    def to_dask(self) -> Any:
        """A lazy Dask array, with ``sparse.COO`` chunks if the product is sparse."""
        return self._shaped(self._matrix.to_dask())

    def __repr__(self) -> str:
        # One line, since a product is often printed beside its report.
        return repr(self._matrix).replace("Matrix", "Product", 1)

    def _repr_html_(self) -> str:
        return html_table(summaries.of_product(self._matrix, self.report), picture(self._matrix))
