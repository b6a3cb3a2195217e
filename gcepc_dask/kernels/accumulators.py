"""The product sum Σ aᵀb over shares and slabs, accumulated in place."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block, CsrArrays, row_view

from . import loops
from .blas import add_product
from .packets import PACKET
from .rules import BLAS_DENSITY, BLAS_RUN, CACHED_WIDTH, STRIP_BYTES
from .scaling import loadable_rows
from .vector_blocks import rows_times_packets

# Entries of B that one pass of the dense accumulator reads at random. Fewer would stay in a
# nearer cache, but each pass also goes once through the whole accumulator.
_ENTRIES_PER_PASS = 350_000
# A dense B of this size stays in the last cache, so its rows need not be fetched ahead.
_CACHED_BYTES = 16 * 2**20


class _Linker:
    """Links pairs of blocks, each in the memory of the last, which is still in the cache."""

    def __init__(self) -> None:
        self._arrays: dict[str, np.ndarray] = {}

    def _room(self, name: str, length: int, dtype: Any) -> np.ndarray:
        held = self._arrays.pop(name, None)
        if held is None or len(held) < length or held.dtype != dtype:
            spare = 0 if held is None else length // 8
            del held
            held = blocks.allocate(length + spare, dtype)
        return self._arrays.setdefault(name, held)[:length]

    def link(self, a: Block, b: Block, upper: bool = False) -> tuple[Any, Any, Any]:
        index = np.result_type(a.indptr, b.indptr)
        ptr = blocks.allocate(a.shape[1] + 2, index)
        spans = self._room("spans", loops.pad_for_lookahead(a.nnz), index)
        val = self._room("values", a.nnz, a.dtype)
        loops.link(a.indptr, a.indices, a.data, b.indptr, upper, ptr, spans, val)
        return ptr, spans, val

    def columns(self, b: Block) -> np.ndarray:
        """Each is read many times, so short indices pay for their copy."""
        if b.shape[1] > 2**16:
            return np.asarray(b.indices)
        short = self._room("columns", b.nnz, np.uint16)
        short[:] = b.indices
        return short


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
    run
        Dense rows that are summed apart, which keeps sums short. With None, BLAS adds in place.
    rows_per_sum
        After so many rows, the sum is moved to a second array, in double precision.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        dtype: Any,
        *,
        symmetric: bool = False,
        finite: bool = True,
        run: int | None = BLAS_RUN,
        rows_per_sum: int | None = None,
    ) -> None:
        self._shape, self._dtype = shape, np.dtype(dtype)
        self._symmetric, self._finite, self._run = symmetric, finite, run
        self._sum: np.ndarray | None = None
        self._flipped = False
        self._spare, self._linker = blocks.allocate(0, dtype), _Linker()
        self._rows_per_sum, self._rows = rows_per_sum, np.zeros(1, np.int64)
        self._earlier: np.ndarray | None = None

    def arrays(self, a_is_sparse: bool, b_is_sparse: bool) -> list[np.ndarray]:
        """All that `add` changes, for operands of these kinds."""
        total = self._begun(a_is_sparse, b_is_sparse)
        return [total, self._carried(), self._rows] if self._rows_per_sum else [total]

    def _begun(self, a_is_sparse: bool, b_is_sparse: bool) -> np.ndarray:
        if self._sum is None:
            # The loop for mixed operands wants the sparse one first, so it builds the transpose.
            self._flipped = b_is_sparse and not a_is_sparse
            shape = self._shape[::-1] if self._flipped else self._shape
            self._sum = blocks.allocate(shape, self._dtype)
        return self._sum

    def add(self, a: Block, b: Block) -> None:
        """Add aᵀb."""
        most = self._rows_per_sum
        for rows in blocks.split(range(a.shape[0]), -(-a.shape[0] // most) or 1 if most else 1):
            if most and self._rows[0] + len(rows) > most:
                self._carry()
            self._rows += len(rows)
            left = row_view(a, rows)
            self._add(left, left if a is b else row_view(b, rows))

    def _carried(self) -> np.ndarray:
        assert self._sum is not None
        if self._earlier is None:
            self._earlier = blocks.allocate(self._sum.shape, np.result_type(self._dtype, float))
        return self._earlier

    def _carry(self) -> None:
        loops.carry(self._sum, self._carried(), self._symmetric)
        self._rows[0] = 0

    def _add(self, a: Block, b: Block) -> None:
        same = a is b
        a = blocks.cast(a, self._dtype)
        b = a if same else blocks.cast(b, self._dtype)
        self._begun(sp.issparse(a), sp.issparse(b))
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
        height = max(1, 2 * STRIP_BYTES // (sum(self._shape) * self._dtype.itemsize))
        for rows in blocks.steps(range(a.shape[0]), height):
            left = row_view(a, rows).toarray()
            if sp.issparse(b):
                self._add_dense(left, left if a is b else row_view(b, rows).toarray())
            else:
                self._add_dense(left, b[blocks.as_slice(rows)])

    def _add_dense(self, a: np.ndarray, b: np.ndarray) -> None:
        assert self._sum is not None
        if self._run is None and self._dtype.kind != "i":
            add_product(a, b, self._sum, self._symmetric)
            return
        height, width = self._sum.shape
        # NumPy cannot add a product in place, so it goes through a strip of bounded size.
        room = max(2 * STRIP_BYTES, (a.nbytes + b.nbytes) // 2)
        step = max(1, min(height, room // (max(1, width) * self._dtype.itemsize)))
        if self._symmetric:
            step = min(step, 512)
        if len(self._spare) < step * width:
            self._spare = blocks.allocate(step * width, self._dtype)
        for rows in map(blocks.as_slice, blocks.steps(range(len(a)), self._run or BLAS_RUN)):
            for strip in map(blocks.as_slice, blocks.steps(range(height), step)):
                skip = strip.start if self._symmetric else 0
                target = self._sum[strip, skip:]
                spare = self._spare[: target.size].reshape(target.shape)
                with np.errstate(all="ignore"):
                    target += np.matmul(a[rows, strip].T, b[rows, skip:], out=spare)

    def _add_sparse(self, a: Block, b: Block) -> None:
        if self._symmetric and not a.has_sorted_indices:
            a = b = a.sorted_indices()
        # A pass must do enough work to pay for going through the accumulator.
        products = max(1.0, a.nnz * b.nnz / max(1, a.shape[0]))
        worthwhile = products / (2 * self._shape[0] * self._shape[1] + 1)
        cached = b.nnz / _ENTRIES_PER_PASS * (2 if self._symmetric else 1)
        passes = max(1, round(min(cached, worthwhile)))
        for rows in blocks.split(range(a.shape[0]), passes):
            left, right = row_view(a, rows), row_view(b, rows)
            linked = self._linker.link(left, right, self._symmetric)
            loops.add_linked(*linked, self._linker.columns(right), right.data, self._sum)

    def result(self) -> np.ndarray:
        if self._sum is None:
            return blocks.allocate(self._shape, self._dtype)
        if self._earlier is not None:
            self._carry()
            self._sum, self._earlier = self._earlier, None
        if self._symmetric:
            loops.mirror_upper(self._sum)
        return self._sum.T if self._flipped else self._sum

    def strips(self) -> Iterator[np.ndarray]:
        total = self.result()
        height = max(1, STRIP_BYTES // max(1, self._shape[1] * self._dtype.itemsize))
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
        self.nbytes = self.rows = 0

    def add(self, a: Block, b: Block) -> None:
        """Add aᵀb."""
        same, a = a is b, blocks.cast(a, self._dtype)
        b = a if same else blocks.cast(b, self._dtype)
        if min(a.nnz, b.nnz) < 2 * a.shape[0]:
            # In narrow panels of hypersparse operands, most rows meet an empty one.
            rows, left, right = loops.count_met(a.indptr, b.indptr)
            if rows < 0.6 * a.shape[0]:
                a, b = _met(a, b, rows, left), _met(b, a, rows, right)
        if a.nnz and b.nnz:
            self._a.append(a)
            self._b.append(b)
            self.rows += a.shape[0]
            self.nbytes += blocks.block_bytes(self._a[-1]) + blocks.block_bytes(self._b[-1])

    def operands(self) -> tuple[Block, Block] | None:
        """Give up what was added, as one pair; None if no entries met."""
        if not self._a:
            return None
        a, self._a = blocks.stack_rows(self._a), []
        b, self._b = blocks.stack_rows(self._b), []
        return a, b

    def strips(self, reuse: bool = False) -> Iterator[Block]:
        """The sum's strips, top to bottom, once. With `reuse`, each overwrites the last."""
        if (held := self.operands()) is None:
            yield from empty_strips(self._shape, self._dtype)
            return
        linked, products = _Linker().link(*held), RowProducts(held[1], reuse)
        del held
        yield from products.linked_strips(linked, self._shape[0])


def _met(block: Block, other: Block, rows: int, entries: int) -> Block:
    index = block.indptr.dtype
    out = [
        blocks.allocate(*x) for x in ((rows + 1, index), (entries, index), (entries, block.dtype))
    ]
    loops.keep_met((block.indptr, block.indices, block.data), other.indptr, tuple(out))
    return blocks.csr(out[2], out[1], out[0], block.shape[1])


def empty_strips(shape: tuple[int, int], dtype: Any) -> Iterator[Block]:
    for rows in blocks.steps(range(shape[0]), STRIP_BYTES // 8):
        yield blocks.zeros((len(rows), shape[1]), dtype, sparse=True)


class RowProducts:
    """Rows of a product with `b`, which is held. With `reuse`, each strip overwrites the last."""

    def __init__(self, b: Block, reuse: bool = False) -> None:
        self._b: Block = b if sp.issparse(b) else np.ascontiguousarray(b)
        self._reuse = reuse
        self._out: Any = None
        cached = not sp.issparse(b) and b.nbytes <= _CACHED_BYTES
        self.in_packets = cached and b.dtype == np.float64 and b.shape[1] >= PACKET
        """Whether `dense_strips` takes indices and values of any real type."""
        if sp.issparse(b):
            # Pages that no row needs are never touched, and so take no memory.
            width = b.shape[1] * (b.shape[1] <= max(CACHED_WIDTH, 4 * b.nnz))
            places = 2**16 + 4 * min(b.nnz, b.shape[1] // 4)
            marks = [(-(-width // bits), np.uint64) for bits in (64, 64**2)]
            sizes = (width, b.dtype), *marks, (places, np.uint32)
            self._work = tuple(blocks.allocate(*size) for size in sizes)

    def strips(self, left: Block) -> Iterator[Block]:
        """Those of `left` @ b, for a sparse `left`."""
        b = self._b
        if not self.in_packets:
            left = blocks.cast(left, b.dtype)
        if sp.issparse(b):
            index = np.result_type(left.indptr, b.indptr)
            spans = blocks.allocate(loops.pad_for_lookahead(left.nnz), index)
            loops.link_rows(left.indices, b.indptr, spans)
            linked = blocks.converted(left.indptr, index), spans, left.data
            yield from self.linked_strips(linked, left.shape[0])
        else:
            yield from self.dense_strips(CsrArrays(left.indptr, left.indices, left.data))

    def dense_strips(self, left: CsrArrays) -> Iterator[np.ndarray]:
        """The same for CSR arrays, where b is dense."""
        b = self._b
        offsets, columns, values = loadable_rows(left) if self.in_packets else left
        height = max(1, STRIP_BYTES // max(1, b.shape[1] * b.itemsize))
        for rows in blocks.steps(range(len(offsets) - 1), height):
            if self._out is None or not self._reuse:
                self._out = blocks.allocate((height, b.shape[1]), b.dtype, zeroed=False)
            arrays = offsets[rows.start : rows.stop + 1], columns, values
            out = self._out[: len(rows)]
            if self.in_packets:
                rows_times_packets(arrays, b, out)
            else:
                loops.rows_times_dense(*arrays, b, out)
            yield out

    def linked_strips(self, linked: tuple[Any, Any, Any], height: int) -> Iterator[Block]:
        b, width, top = self._b, self._b.shape[1], 0
        room = min(STRIP_BYTES // 8, len(linked[2]) * b.nnz) + min(width, b.nnz) + 1
        index, arrays = blocks.index_dtype(room, width), (b.indices, b.data)
        while top < height:
            if self._out is None or not self._reuse or len(self._out[1]) < room:
                ptr = blocks.allocate(min(height, STRIP_BYTES // 8) + 1, index)
                self._out = ptr, blocks.allocate(room, index), blocks.allocate(room, b.dtype)
            ptr, col, val = self._out
            done = loops.sparse_rows((top, height), width, linked, arrays, self._work, self._out)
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
    list(sparse.strips())
