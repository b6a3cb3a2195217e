"""Matrices that are already in this process's memory."""

from __future__ import annotations

import copy
import hashlib
import sys
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import DamagedError, InputError
from ..memory import blocks
from ..memory.blocks import Block, sparse_dtype
from ..memory.csr import CsrReader, from_entries
from .windowed import Windowed

_ROWS_PER_ENTRY = 4
"""With more, the offsets of CSR would take more memory than sorted triplets."""


class DenseInMemory(Windowed):
    """A NumPy array, which is never changed or copied whole."""

    shared, sparse, format = False, False, "NumPy array"

    def __init__(self, array: np.ndarray, name: str = "The array") -> None:
        self.shape = blocks.check_shape(array.shape, name)
        self.dtype = blocks.check_dtype(array.dtype, name)
        if np.ma.is_masked(array):
            raise InputError(
                f"{name} has masked entries. Pass array.astype(float).filled(np.nan) if they are "
                "unknown, or array.filled(0) if they stand for zeros."
            )
        self.vector = array.ndim == 1
        self._array = np.asarray(array).reshape(self.shape)

    def fingerprint(self) -> str:
        return content_digest(self)

    def read(self, rows: range, cols: range) -> Block:
        window = self._array[blocks.as_slice(rows), blocks.as_slice(cols)]
        return window.astype(self.dtype, copy=False)


class SparseInMemory(Windowed):
    """A SciPy sparse array or matrix of any format, which is never changed."""

    shared, sparse, format = False, True, "SciPy sparse array"

    def __init__(self, array: Any, name: str = "The sparse array") -> None:
        self.shape = blocks.check_shape(array.shape, name)
        self.dtype = sparse_dtype(array.dtype, name)
        self.vector = array.ndim == 1
        self._name = name
        self._csr: CsrReader | None = None
        if array.format == "csr" and not self.vector and self._adopt(array):
            return
        if array.dtype != self.dtype and array.format not in ("lil", "dok"):
            # SciPy can hold values that it cannot convert, such as big-endian ones.
            array = copy.copy(array)
            array.data = array.data.astype(self.dtype)
        if array.format == "csc" and self.shape[0] <= _ROWS_PER_ENTRY * array.nnz:
            array = self._by_rows(array)
            if self._adopt(array):
                return
        # Triplets sorted by row take no memory for empty rows, of which there may be billions.
        coo = array.tocoo()
        rows, cols = (coo.coords[0], np.zeros_like(coo.coords[0])) if self.vector else coo.coords
        order = np.lexsort((cols, rows))
        self._rows, self._cols, data = rows[order], cols[order], coo.data[order]
        if ((np.diff(self._rows) == 0) & (np.diff(self._cols) == 0)).any():
            self.dtype = blocks.summing_dtype(self.dtype)
        self._data = data.astype(self.dtype, copy=False)

    def _by_rows(self, array: Any) -> Any:
        """A CSC array as CSR. It is checked first, since SciPy would follow any index."""
        try:
            fresh = sp.csc_array((array.data, array.indices, array.indptr), shape=self.shape)
            fresh.check_format()
        except ValueError as error:
            raise DamagedError(f"{self._name} is damaged: {error}. Build it again.") from None
        return fresh.tocsr()

    def _adopt(self, array: Any) -> bool:
        """Use a CSR array's own buffers, unless duplicates might need a wider type."""
        self._csr = CsrReader(
            *(array.data, array.indices, array.indptr),
            width=self.shape[1],
            entries=len(array.data),
            dtype=self.dtype,
            name=self._name,
        )
        if blocks.summing_dtype(self.dtype) != self.dtype:
            # A fresh object, because SciPy caches this flag and users edit the buffers.
            values = np.broadcast_to(True, len(array.data))
            fresh = sp.csr_array((values, array.indices, array.indptr), shape=self.shape)
            if not fresh.has_canonical_format:
                self._csr = None
        return self._csr is not None

    def fingerprint(self) -> str:
        return content_digest(self)

    def _entries(self, rows: range) -> slice:
        limit = np.iinfo(self._rows.dtype).max
        bounds = np.minimum([rows.start, rows.stop], limit).astype(self._rows.dtype)
        return slice(*np.searchsorted(self._rows, bounds))

    def row_counts(self, rows: range, cols: range) -> np.ndarray:
        if self._csr:
            return self._csr.row_counts(rows, cols)
        return np.bincount(self._rows[self._entries(rows)] - rows.start, minlength=len(rows))

    def occupied_rows(self, rows: range) -> range:
        if self._csr:
            return rows
        found = self._rows[self._entries(rows)]
        return range(int(found[0]), int(found[-1]) + 1) if len(found) else range(0)

    def read(self, rows: range, cols: range) -> Block:
        if self._csr:
            return self._csr.read(rows, cols)
        at = self._entries(rows)
        inside = (self._cols[at] >= cols.start) & (self._cols[at] < cols.stop)
        i, j, data = (x[at][inside] for x in (self._rows, self._cols, self._data))
        shape = len(rows), len(cols)
        return from_entries(i - rows.start, j - cols.start, data, shape, self._name)


def content_digest(matrix: Windowed) -> str:
    digest = hashlib.sha256(repr((matrix.shape, matrix.dtype.str, matrix.sparse)).encode())
    for row, col, block in matrix.pieces(*matrix.whole):
        digest.update(repr((row, col)).encode())
        for part in (block.data, block.indices, block.indptr) if matrix.sparse else (block,):
            digest.update(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def is_instance(value: Any, module: str, *names: str) -> bool:
    """`isinstance` without the import: an object's module has been imported already."""
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, tuple(getattr(loaded, n) for n in names))


def is_sparse(array: Any) -> bool:
    return sp.issparse(array) or is_instance(array, "sparse", "SparseArray")


def in_memory(array: Any, name: str) -> Windowed:
    """A NumPy array, or one for which `is_sparse` holds."""
    if isinstance(array, np.ndarray):
        return DenseInMemory(array, name)
    if sp.issparse(array):
        return SparseInMemory(array, name)
    blocks.check_shape(array.shape, name)
    if array.fill_value != 0:
        raise InputError(f"{name} has the fill value {array.fill_value}. Only 0 can be used.")
    coo = array.asformat("coo")
    data = coo.data.astype(sparse_dtype(coo.dtype, name), copy=False)
    matrix = SparseInMemory(sp.coo_array((data, tuple(coo.coords)), shape=coo.shape), name)
    matrix.format = f"sparse.{type(array).__name__} array"
    return matrix
