"""Blocks: the pieces of a matrix that are in memory, as NumPy arrays or SciPy CSR arrays."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from ..errors import InputError, InputTypeError
from ..messages import shortened
from . import pages

Block: TypeAlias = Any
"""A 2-D `numpy.ndarray`, or a `csr_array` without duplicates. Its indices may be unsorted."""

MAX_DIMENSION = 2**36
"""The most rows or columns of a matrix: 69 billion, above the largest public web graphs."""

# Fewer entries are left to NumPy, so that a small job need not load compiled code.
_WORTH_COMPILING = 2**17
_INT32_MAX = 2**31 - 1


def check_dtype(dtype: Any, name: str) -> np.dtype:
    """The native form of a dtype that can be multiplied."""
    dtype = np.dtype(dtype)
    if dtype.kind not in "biufc" or dtype.itemsize > (16 if dtype.kind == "c" else 8):
        raise InputTypeError(
            f"{name} has dtype {shortened(str(dtype), 60)}. Convert it to a boolean, integer, real "
            "or complex type of at most double precision."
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


def allocate(shape: int | tuple[int, ...], dtype: Any, zeroed: bool = True) -> np.ndarray:
    """An array of zeros; if it is large, on whole huge pages where the system has them.

    A caller that writes every item need not have it `zeroed`.
    """
    count, dtype = shape if isinstance(shape, int) else math.prod(shape), np.dtype(dtype)
    if count * dtype.itemsize < pages.HUGE_PAGE // 4 or not pages.HAS_HUGE_PAGES:
        return np.zeros(shape, dtype)
    return pages.room(count, dtype, zeroed).reshape(shape)


def converted(array: np.ndarray, dtype: Any) -> np.ndarray:
    """`array` in `dtype`; itself if it already is."""
    if array.dtype == dtype:
        return array
    copy = allocate(array.shape, dtype, zeroed=False)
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


class CsrArrays(NamedTuple):
    offsets: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def csr_arrays(block: Block) -> CsrArrays:
    """As compiled loops take them: contiguous and writable, so that each is compiled once."""
    arrays = block.indptr, block.indices, block.data
    return CsrArrays(*(np.require(array, None, ["C", "W"]) for array in arrays))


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


def _for_each_entry(block: Block, numbers: np.ndarray) -> np.ndarray:
    """From a number for each of the lines that a CSR or CSC block is stored by."""
    numbers, offsets = np.asarray(numbers), block.indptr
    fits = numbers.shape == (len(offsets) - 1,) and numbers.dtype.kind in "iuf" and not offsets[0]
    if block.nnz < _WORTH_COMPILING or not fits or numbers.itemsize not in (4, 8):
        return np.repeat(numbers, np.diff(offsets))
    from ..compiled.spreading import spread

    # Numbers are only moved, so one compiled loop serves all types of a size.
    out, opaque = allocate(block.nnz, numbers.dtype, zeroed=False), f"u{numbers.itemsize}"
    spread(np.array(numbers).view(opaque), np.array(offsets, np.int64), out.view(opaque))
    return out


def entry_columns(block: Block) -> np.ndarray:
    """The column of each stored entry of a CSR or CSC block."""
    if block.format == "csr":
        return np.asarray(block.indices)
    return _for_each_entry(block, np.arange(block.shape[1], dtype=block.indices.dtype))


def with_values(block: Block, entries: np.ndarray) -> Block:
    """A block with the pattern of a dense, CSR or CSC one, and other values."""
    if not sp.issparse(block):
        return entries
    if block.format == "csc":
        return csr(entries, block.indices, block.indptr, block.shape[0]).T
    return csr(entries, block.indices, block.indptr, block.shape[1])


def by_column(block: Block, vector: np.ndarray) -> np.ndarray:
    """A vector with a number for each column, in a form that lines up with `values(block)`."""
    if not sp.issparse(block):
        return vector
    if block.format == "csc":
        return _for_each_entry(block, vector)
    return np.asarray(vector[block.indices])


def by_row(block: Block, vector: np.ndarray) -> np.ndarray:
    """The same, for a number for each row."""
    if not sp.issparse(block):
        return vector[:, None]
    if block.format == "csr":
        return _for_each_entry(block, vector)
    return np.asarray(vector[block.indices])


def allocate_like(array: np.ndarray, dtype: Any) -> np.ndarray:
    """Room to be filled, which lies in memory as `array` does, so going through both is quick."""
    if array.ndim == 2 and array.strides[0] < array.strides[1]:
        return allocate(array.shape[::-1], dtype, zeroed=False).T
    return allocate(array.shape, dtype, zeroed=False)


def cast(block: Block, dtype: Any) -> Block:
    """The block in `dtype`, sharing what it can. SciPy's `astype` would sort and copy indices."""
    if block.dtype == dtype:
        return block
    return with_values(block, converted(values(block), dtype))


def row_view(block: Block, rows: range) -> Block:
    """Some rows of a block, without a copy."""
    if len(rows) == block.shape[0]:
        return block
    if not sp.issparse(block):
        return block[as_slice(rows)]
    offsets = block.indptr[rows.start : rows.stop + 1]
    entries = slice(offsets[0], offsets[-1])
    return csr(block.data[entries], block.indices[entries], offsets - offsets[0], block.shape[1])


def without_zeros(block: Block) -> Block:
    """A sparse block without its explicit zeros, leaving the one given as it is."""
    if block.data.all():
        return block
    block = block.copy()
    block.eliminate_zeros()
    return block


def nonzero_places(block: Block) -> Block:
    """True where a block is not zero, as CSR with rising columns."""
    marks = sp.csr_array(with_values(block, values(block) != 0))
    marks = without_zeros(marks)
    return marks if marks.has_sorted_indices else marks.sorted_indices()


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
    data = allocate(int(ends[-1]), np.result_type(*{x.dtype for x in blocks}), zeroed=False)
    indices, indptr = allocate(len(data), index, zeroed=False), allocate(height + 1, index)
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


def joined_spans(ranges: Iterable[range]) -> list[range]:
    """Rising ranges that cover what these do, and of which no two touch."""
    joined: list[range] = []
    for span in sorted(filter(None, ranges), key=lambda span: span.start):
        if joined and span.start <= joined[-1].stop:
            joined[-1] = range(joined[-1].start, max(joined[-1].stop, span.stop))
        else:
            joined.append(span)
    return joined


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
