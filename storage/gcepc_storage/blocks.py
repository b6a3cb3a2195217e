"""Blocks: the pieces of a matrix that are in memory, as NumPy arrays or SciPy CSR arrays."""

from __future__ import annotations

import contextlib
import itertools
import math
import mmap
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from .errors import InputError, InputTypeError

Block: TypeAlias = Any
"""A 2-D `numpy.ndarray`, or a `csr_array` without duplicates. Its indices may be unsorted."""

MAX_DIMENSION = 2**36
"""The most rows or columns of a matrix: 69 billion, above the largest public web graphs."""

_INT32_MAX = 2**31 - 1
_HUGE_PAGE = 2**21


def check_dtype(dtype: Any, name: str) -> np.dtype:
    """The native form of a dtype that can be multiplied."""
    dtype = np.dtype(dtype)
    if dtype.kind not in "biufc" or dtype.itemsize > (16 if dtype.kind == "c" else 8):
        raise InputTypeError(
            f"{name} has dtype {dtype}. Convert it to a boolean, integer, real or complex "
            "type of at most double precision."
        )
    return dtype.newbyteorder("=")


def check_shape(shape: Sequence[int], name: str) -> tuple[int, int]:
    """The shape as a matrix, in which a vector is one column."""
    if len(shape) not in (1, 2):
        raise InputError(f"{name} has {len(shape)} dimensions. Reshape it to a matrix or a vector.")
    if min(shape) < 0 or max(shape) > MAX_DIMENSION:
        raise InputError(
            f"{name} claims the shape {tuple(shape)}, but a side must be between 0 and "
            f"{MAX_DIMENSION:,}. Check its header, or renumber its indices from 0."
        )
    return int(shape[0]), int(shape[1]) if len(shape) == 2 else 1


def index_dtype(*extents: int) -> np.dtype:
    return np.dtype(np.int32 if max(extents) <= _INT32_MAX else np.int64)


def allocate(shape: int | tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array of zeros; if it is large, on whole huge pages where the system has them.

    Dask's workers hand freed memory straight back to the system, so every slab lands on fresh
    pages. Faulting those in 4 kB at a time took as long as a sparse product's arithmetic.
    """
    count = shape if isinstance(shape, int) else math.prod(shape)
    size = count * np.dtype(dtype).itemsize
    if size < _HUGE_PAGE // 4 or not hasattr(mmap, "MADV_HUGEPAGE"):
        return np.zeros(shape, dtype)
    try:
        length = (size // _HUGE_PAGE + 2) * _HUGE_PAGE
        memory = mmap.mmap(-1, length, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    except (OSError, OverflowError):
        raise MemoryError(f"{size:,} bytes cannot be allocated") from None
    with contextlib.suppress(OSError):
        memory.madvise(mmap.MADV_HUGEPAGE)
    skip = -np.frombuffer(memory, np.uint8, 1).ctypes.data % _HUGE_PAGE
    return np.frombuffer(memory, dtype, count, skip).reshape(shape)


def converted(array: np.ndarray, dtype: Any) -> np.ndarray:
    """`array` in `dtype`; itself if it already is."""
    if array.dtype == dtype:
        return array
    copy = allocate(array.shape, dtype)
    with np.errstate(over="ignore"):
        np.copyto(copy, array, casting="unsafe")
    return copy


def csr(data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, width: int) -> Block:
    """A CSR block on these arrays, with the narrowest index type that holds it."""
    shape = (len(indptr) - 1, width)
    index = index_dtype(len(data), *shape)
    # Set directly, because the constructor copies arrays that are small views of large ones.
    block = sp.csr_array(shape, dtype=data.dtype)
    block.data, block.indices, block.indptr = (
        data,
        converted(indices, index),
        converted(indptr, index),
    )
    return block


def zeros(shape: tuple[int, int], dtype: Any, sparse: bool) -> Block:
    return sp.csr_array(shape, dtype=dtype) if sparse else allocate(shape, dtype)


def summing_dtype(dtype: np.dtype) -> np.dtype:
    """A type in which duplicates of `dtype` can be added without wrapping."""
    return np.dtype(np.int64) if dtype.kind in "iu" and dtype.itemsize < 8 else dtype


def entry_bytes(dtype: np.dtype, sparse: bool) -> int:
    """Bytes per entry once it is in the double precision that products are computed in."""
    return (16 if dtype.kind == "c" else 8) + (4 if sparse else 0)


def block_bytes(block: Block) -> int:
    if sp.issparse(block):
        return int(block.data.nbytes + block.indices.nbytes + block.indptr.nbytes)
    return int(block.nbytes)


def values(block: Block) -> np.ndarray:
    """The stored entries of a block; a view."""
    entries: np.ndarray = block.data if sp.issparse(block) else block
    return entries


def entry_columns(block: Block) -> np.ndarray:
    """The column of each stored entry of a CSR or CSC block."""
    if block.format == "csr":
        return np.asarray(block.indices)
    return np.repeat(np.arange(block.shape[1], dtype=block.indices.dtype), np.diff(block.indptr))


def cast(block: Block, dtype: Any) -> Block:
    """The block in `dtype`, sharing what it can. SciPy's `astype` would sort and copy indices."""
    if block.dtype == dtype:
        return block
    entries = converted(values(block), dtype)
    if sp.issparse(block):
        return csr(entries, block.indices, block.indptr, block.shape[1])
    return entries


def transpose(block: Block) -> Block:
    return block.T.tocsr() if sp.issparse(block) else block.T


def stack_rows(blocks: Sequence[Block]) -> Block:
    if len(blocks) == 1:
        return blocks[0]
    if not sp.issparse(blocks[0]):
        return np.concatenate(blocks)
    # As SciPy's `vstack`, but on huge pages.
    ends, width = np.cumsum([0, *(block.nnz for block in blocks)]), blocks[0].shape[1]
    height, top = sum(block.shape[0] for block in blocks), 0
    index = index_dtype(int(ends[-1]), height, width)
    data = allocate(int(ends[-1]), np.result_type(*{block.dtype for block in blocks}))
    indices, indptr = allocate(len(data), index), allocate(height + 1, index)
    for block, start, stop in zip(blocks, ends.tolist(), ends[1:].tolist(), strict=False):
        block = block.tocsr()
        data[start:stop], indices[start:stop] = block.data[: block.nnz], block.indices[: block.nnz]
        offsets = indptr[top + 1 : top + 1 + block.shape[0]]
        offsets[:] = block.indptr[1:]
        offsets += start
        top += block.shape[0]
    return csr(data, indices, indptr, width)


def overlap(first: range, second: range) -> range:
    start = max(first.start, second.start)
    return range(start, max(start, min(first.stop, second.stop)))


def shift(span: range, offset: int) -> range:
    return range(span.start + offset, span.stop + offset)


def as_slice(span: range) -> slice:
    return slice(span.start, span.stop)


def steps(span: range, size: int) -> Iterator[range]:
    """`span` in consecutive pieces of at most `size`."""
    for start in range(span.start, span.stop, size):
        yield range(start, min(start + size, span.stop))


def spans(edges: Iterable[int]) -> list[range]:
    """The ranges between consecutive edges."""
    return list(itertools.starmap(range, itertools.pairwise(map(int, edges))))


def split(span: range, parts: int) -> list[range]:
    """`span` in exactly `parts` pieces whose lengths differ by at most one."""
    return spans(span.start + len(span) * i // parts for i in range(parts + 1))


def cut_by_weight(weights: np.ndarray, limit: float) -> Iterator[range]:
    """Consecutive ranges of positions that each weigh at most `limit`, or hold one position."""
    ends = np.cumsum(weights, out=allocate(len(weights), np.result_type(weights, np.int64)))
    # With a fractional limit, each search would first convert all the integers.
    start, limit = 0, limit if ends.dtype.kind == "f" else int(min(limit, 2**62))
    while start < len(ends):
        before = ends[start - 1] if start else 0
        stop = max(start + 1, int(np.searchsorted(ends, before + limit, side="right")))
        yield range(start, stop)
        start = stop


def sparse_dtype(dtype: Any, name: str) -> np.dtype:
    """The dtype of sparse blocks of such values. SciPy's sparse arrays have no half precision."""
    checked = check_dtype(dtype, name)
    return np.dtype(np.float32) if checked == np.float16 else checked
