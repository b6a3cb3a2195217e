"""The product sum Σ aᵀb over shares and slabs, accumulated in place."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from gcepc_storage import blocks
from gcepc_storage.blocks import Block

from . import loops
from .rules import BLAS_DENSITY, BLAS_RUN, PANEL_BYTES

# Entries of B that one pass of the dense accumulator reads at random. Fewer would stay in a
# nearer cache, but each pass also goes once through the whole accumulator.
_ENTRIES_PER_PASS = 350_000
_HASH_PLACES = 2**18


def _link(a: Block, b: Block, upper: bool = False) -> tuple[Any, Any, Any]:
    index = np.result_type(a.indptr, b.indptr)
    ptr = blocks.allocate(a.shape[1] + 2, index)
    spans = blocks.allocate(loops.pad_for_lookahead(a.nnz), index)
    val = blocks.allocate(a.nnz, a.dtype)
    loops.link(a.indptr, a.indices, a.data, b.indptr, upper, ptr, spans, val)
    return ptr, spans, val


def row_view(block: Block, rows: range) -> Block:
    """Some rows of a block, without a copy."""
    if len(rows) == block.shape[0]:
        return block
    if not sp.issparse(block):
        return block[blocks.as_slice(rows)]
    offsets = block.indptr[rows.start : rows.stop + 1]
    entries = slice(offsets[0], offsets[-1])
    return blocks.csr(
        block.data[entries], block.indices[entries], offsets - offsets[0], block.shape[1]
    )


def _density(block: Block) -> float:
    return blocks.values(block).size / max(1, block.shape[0] * block.shape[1])


class DenseSum:
    """A sum that is held as a dense array, for operands of any pairing.

    Parameters
    ----------
    symmetric
        Whether every pair is one block twice. Only the upper triangle is then computed.
    finite
        Whether the operands are free of NaN and infinity. Only then may a sparse block be made
        dense for BLAS, which multiplies its zeros too.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        dtype: Any,
        *,
        symmetric: bool = False,
        finite: bool = True,
        run: int = BLAS_RUN,
    ) -> None:
        self._shape, self._dtype = shape, np.dtype(dtype)
        self._symmetric, self._finite, self._run = symmetric, finite, run
        self._sum: np.ndarray | None = None
        self._flipped = False
        self._spare = blocks.allocate(0, dtype)

    def add(self, a: Block, b: Block) -> None:
        """Add aᵀb."""
        same = a is b
        a = blocks.cast(a, self._dtype)
        b = a if same else blocks.cast(b, self._dtype)
        if self._sum is None:
            # The loop for mixed operands wants the sparse one first, so it builds the transpose.
            self._flipped = sp.issparse(b) and not sp.issparse(a)
            self._sum = blocks.allocate(
                self._shape[::-1] if self._flipped else self._shape, self._dtype
            )
        if self._flipped:
            a, b = b, a
        if not sp.issparse(a):
            self._add_dense(a, b)
        elif self._worth_blas(a, b):
            self._add_densified(a, b)
        elif sp.issparse(b):
            self._add_sparse(a, b)
        else:
            loops.add_sparse_dense(a.indptr, a.indices, a.data, np.ascontiguousarray(b), self._sum)

    def _worth_blas(self, a: Block, b: Block) -> bool:
        enough = BLAS_DENSITY if sp.issparse(b) else 8 * BLAS_DENSITY
        usable = self._finite and self._dtype.kind != "i" and min(self._shape) >= 32
        return usable and _density(a) * _density(b) > enough

    def _add_densified(self, a: Block, b: Block) -> None:
        height = max(1, 2 * PANEL_BYTES // (sum(self._shape) * self._dtype.itemsize))
        for rows in blocks.steps(range(a.shape[0]), height):
            left = row_view(a, rows).toarray()
            if sp.issparse(b):
                self._add_dense(left, left if a is b else row_view(b, rows).toarray())
            else:
                self._add_dense(left, b[blocks.as_slice(rows)])

    def _add_dense(self, a: np.ndarray, b: np.ndarray) -> None:
        assert self._sum is not None
        height, width = self._sum.shape
        # NumPy cannot add a product in place, so it goes through a panel of bounded size.
        room = max(2 * PANEL_BYTES, (a.nbytes + b.nbytes) // 2)
        step = max(1, min(height, room // (max(1, width) * self._dtype.itemsize)))
        if self._symmetric:
            step = min(step, 512)
        if len(self._spare) < step * width:
            self._spare = blocks.allocate(step * width, self._dtype)
        for rows in map(blocks.as_slice, blocks.steps(range(len(a)), self._run)):
            for panel in map(blocks.as_slice, blocks.steps(range(height), step)):
                skip = panel.start if self._symmetric else 0
                target = self._sum[panel, skip:]
                spare = self._spare[: target.size].reshape(target.shape)
                with np.errstate(all="ignore"):
                    target += np.matmul(a[rows, panel].T, b[rows, skip:], out=spare)

    def _add_sparse(self, a: Block, b: Block) -> None:
        if self._symmetric and not a.has_sorted_indices:
            a = b = a.sorted_indices()
        # A pass must do enough work to pay for going through the accumulator.
        products = max(1.0, a.nnz * b.nnz / max(1, a.shape[0]))
        worthwhile = products / (2 * self._shape[0] * self._shape[1] + 1)
        passes = max(1, round(min(b.nnz / _ENTRIES_PER_PASS, worthwhile)))
        for rows in blocks.split(range(a.shape[0]), passes):
            left, right = row_view(a, rows), row_view(b, rows)
            linked = _link(left, right, self._symmetric)
            loops.add_linked(*linked, right.indices, right.data, self._sum)

    def result(self) -> np.ndarray:
        if self._sum is None:
            return blocks.allocate(self._shape, self._dtype)
        if self._symmetric:
            loops.mirror_upper(self._sum)
        return self._sum.T if self._flipped else self._sum

    def panels(self) -> Iterator[np.ndarray]:
        total = self.result()
        height = max(1, PANEL_BYTES // max(1, self._shape[1] * self._dtype.itemsize))
        for rows in blocks.steps(range(self._shape[0]), height):
            yield total[blocks.as_slice(rows)]


class SparseSum:
    """A sum of sparse products that is never held whole: it leaves a few rows at a time.

    Its memory therefore follows the operands, however many entries the product turns out to
    have. All the pairs are summed in one accumulator for each row.
    """

    def __init__(self, shape: tuple[int, int], dtype: Any) -> None:
        self._shape, self._dtype = shape, np.dtype(dtype)
        self._a: list[Block] = []
        self._b: list[Block] = []
        self.nbytes = 0

    def add(self, a: Block, b: Block) -> None:
        """Add aᵀb."""
        if min(a.nnz, b.nnz) < 2 * a.shape[0] and a is not b:
            # In narrow panels of hypersparse operands, most rows meet an empty one.
            met = np.flatnonzero((np.diff(a.indptr) > 0) & (np.diff(b.indptr) > 0))
            if len(met) < 0.6 * a.shape[0]:
                a, b = a[met], b[met]
        if a.nnz and b.nnz:
            self._a.append(blocks.cast(a, self._dtype))
            self._b.append(self._a[-1] if a is b else blocks.cast(b, self._dtype))
            self.nbytes += blocks.block_bytes(self._a[-1]) + blocks.block_bytes(self._b[-1])

    def panels(self, reuse: bool = False) -> Iterator[Block]:
        """The sum's row panels, top to bottom, once. With `reuse`, each overwrites the last."""
        height, width = self._shape
        if not self._a:
            for rows in blocks.steps(range(height), PANEL_BYTES // 8):
                yield blocks.zeros((len(rows), width), self._dtype, sparse=True)
            return
        a, self._a = blocks.stack_rows(self._a), []
        b, self._b = blocks.stack_rows(self._b), []
        linked = _link(a, b)
        room = min(PANEL_BYTES // 8, a.nnz * b.nnz, height * width) + width + 1
        del a
        row = blocks.allocate(width, self._dtype)
        table = blocks.allocate(min(_HASH_PLACES, max(256, 1 << width.bit_length())), np.uint32)
        index, top = blocks.index_dtype(room, width), 0
        while top < height:
            if not (top and reuse):
                ptr = blocks.allocate(min(height, PANEL_BYTES // 8) + 1, index)
                col, val = blocks.allocate(room, index), blocks.allocate(room, self._dtype)
            done = loops.sparse_rows(top, linked, (b.indices, b.data), row, table, (ptr, col, val))
            yield blocks.csr(val[: ptr[done]], col[: ptr[done]], ptr[: done + 1], width)
            top += done


def to_sparse(block: Block) -> Block:
    """A block as CSR, without the zeros of a dense one."""
    if sp.issparse(block):
        return block
    if block.dtype.char not in "dDl":
        return sp.csr_array(block)
    block = np.ascontiguousarray(block)
    index = blocks.index_dtype(block.size + 1)
    ptr = blocks.allocate(len(block) + 1, index)
    col, val = blocks.allocate(block.size + 1, index), blocks.allocate(block.size + 1, block.dtype)
    loops.compress(block, ptr, col, val)
    return blocks.csr(val[: ptr[-1]], col[: ptr[-1]], ptr, block.shape[1])


def compile_common() -> None:
    """Compile the loops for real operands, or load them from the cache."""
    block = sp.csr_array(np.eye(2))
    for other in block, np.eye(2):
        dense = DenseSum((2, 2), np.float64, symmetric=other is block)
        dense.add(block, other)
        to_sparse(dense.result())
    sparse = SparseSum((2, 2), np.float64)
    sparse.add(block, block)
    list(sparse.panels())
