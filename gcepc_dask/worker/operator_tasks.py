"""An operator's tasks: building the shares that stay, and multiplying them by vectors."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from gcepc_storage import blocks
from gcepc_storage.blocks import Block
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.windowed import aligned_slabs

from ..kernels.accumulators import DenseSum
from ..kernels.gram import GramSum
from .context import blas_threads, check_wanted
from .shares import Held, Share

# Of a share in memory, between two looks at whether the task is still wanted.
_PIECE_BYTES = 4 * 2**20
# Rows that are asked at once whether they are empty, as billions of them may be.
_STRETCH = 2**22


@dataclasses.dataclass(frozen=True)
class Method:
    """How these tasks multiply, and within which sizes."""

    working: np.dtype
    finite: bool
    run: int
    slab: int
    blas_threads: int


def _slabs(share: Share, rows: range, how: Method) -> Iterator[tuple[range, Block]]:
    for slab in aligned_slabs(rows, share.row_bytes, how.slab):
        check_wanted()
        yield slab, blocks.cast(share.read(slab), how.working)


def _occupied_slabs(share: Share, how: Method) -> Iterator[tuple[range, Block]]:
    for stretch in blocks.steps(range(share.shape[0]), _STRETCH):
        yield from _slabs(share, share.occupied_rows(stretch), how)


def _pieces(share: Held, multiple: int = 1) -> Iterator[range]:
    height = share.shape[0] * _PIECE_BYTES // max(1, share.most_bytes())
    for rows in blocks.steps(range(share.shape[0]), max(1, height // multiple) * multiple):
        check_wanted()
        yield rows


def keep_share(share: Share, how: Method) -> Held:
    """Build a share in memory, in little more than it then takes."""
    rows = range(share.shape[0])
    if share.matrix.column_major or not rows:
        return Held(blocks.cast(share.read(rows), how.working))
    if not share.sparse:
        held = blocks.allocate(share.shape, how.working)
        for slab, block in _slabs(share, rows, how):
            held[blocks.as_slice(slab)] = block
        return Held(held)
    parts = collections.deque(_slabs(share, rows, how))
    entries = sum(block.nnz for _, block in parts)
    index = blocks.index_dtype(entries, *share.shape)
    ptr, col = blocks.allocate(len(rows) + 1, index), blocks.allocate(entries, index)
    val = blocks.allocate(entries, how.working)
    # The new arrays take memory only as they are filled, and each part goes once it is copied.
    while parts:
        slab, block = parts.popleft()
        filled = slice(ptr[slab.start], ptr[slab.start] + block.nnz)
        col[filled], val[filled] = block.indices, block.data
        ptr[slab.start + 1 : slab.stop + 1] = block.indptr[1:].astype(index) + filled.start
    return Held(blocks.csr(val, col, ptr, share.shape[1]))


def store_share(number: int, share: Share, how: Method, folder: TileFolder) -> tuple[int, Share]:
    """Build a share in the store, for a matrix that the workers' memory cannot hold."""
    rows, cols = map(range, share.shape)
    parts = (block for _, block in _slabs(share, rows, how))
    tile = folder.write(0, cols, parts, how.working, share.sparse)
    stored = StoredMatrix(folder.location, share.shape, how.working, share.sparse, [tile])
    return number, Share.window(stored)


def product(how: Method, vectors: Sequence[np.ndarray], *shares: Share | Held) -> np.ndarray:
    """Σ shareᵀ·x, with an x for each share."""
    shape = shares[0].shape[1], vectors[0].shape[1]
    total = DenseSum(shape, how.working, finite=how.finite, run=how.run)
    with blas_threads(how.blas_threads):
        for share, x in zip(shares, vectors, strict=True):
            slabs: Iterator[tuple[range, Block]]
            if isinstance(share, Held):
                slabs = ((rows, share.read(rows)) for rows in _pieces(share, how.run))
            else:
                slabs = _occupied_slabs(share, how)
            for rows, block in slabs:
                total.add(block, x[blocks.as_slice(rows)])
    return total.result()


def gram_product(
    how: Method, x: np.ndarray, weights: Sequence[float], *shares: Share | Held
) -> np.ndarray:
    """Σ weight·shareᴴ·(share·x)."""
    total = GramSum(x, how.run)
    with blas_threads(how.blas_threads):
        for share, weight in zip(shares, weights, strict=True):
            if isinstance(share, Held):
                for rows in _pieces(share, 16):
                    total.add(share.block, rows, weight)
            else:
                for rows, block in _occupied_slabs(share, how):
                    total.add(block, range(len(rows)), weight)
    return total.result()
