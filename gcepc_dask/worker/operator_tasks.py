"""An operator's tasks: building the shares that stay, and multiplying them by vectors."""

from __future__ import annotations

import collections
from collections.abc import Iterator, Sequence

import numpy as np

from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix

from ..kernels.accumulators import DenseSum
from ..kernels.gram import GramSum
from ..kernels.rules import BLAS_RUN
from ..kernels.scaling import floating
from .context import blas_threads, check_wanted, while_wanted
from .shares import Held, Share
from .slabs import STRETCH, Arithmetic, slabs

# Of a share in memory, between two looks at whether the task is still wanted.
_PIECE_BYTES = 4 * 2**20


def _slabs(share: Share, rows: range, arithmetic: Arithmetic) -> Iterator[tuple[range, Block]]:
    for slab in slabs(rows, [share], arithmetic.slab_bytes):
        yield slab, blocks.cast(share.read(slab), arithmetic.working)


def _occupied_rows(share: Share) -> Iterator[range]:
    return filter(None, map(share.occupied_rows, blocks.steps(range(share.shape[0]), STRETCH)))


def _occupied_slabs(share: Share, arithmetic: Arithmetic) -> Iterator[tuple[range, Block]]:
    """As they are stored."""
    for rows in _occupied_rows(share):
        for slab in slabs(rows, [share], arithmetic.slab_bytes):
            yield slab, share.read(slab)


def _pieces(share: Held, multiple: int = 1) -> Iterator[range]:
    height = share.shape[0] * _PIECE_BYTES // max(1, share.most_bytes())
    for rows in blocks.steps(range(share.shape[0]), max(1, height // multiple) * multiple):
        check_wanted()
        yield rows


def keep_share(share: Share, arithmetic: Arithmetic) -> Held:
    """Build a share in memory, in little more than it then takes."""
    rows = range(share.shape[0])
    if share.matrix.column_major or not rows:
        return Held(blocks.cast(share.read(rows), arithmetic.working))
    if not share.sparse:
        held = blocks.allocate(share.shape, arithmetic.working)
        for slab, block in _slabs(share, rows, arithmetic):
            held[blocks.as_slice(slab)] = block
        return Held(held)
    parts = collections.deque(_slabs(share, rows, arithmetic))
    entries = sum(block.nnz for _, block in parts)
    index = blocks.index_dtype(entries, *share.shape)
    ptr, col = blocks.allocate(len(rows) + 1, index), blocks.allocate(entries, index)
    val = blocks.allocate(entries, arithmetic.working)
    # The new arrays take memory only as they are filled, and each part goes once it is copied.
    while parts:
        slab, block = parts.popleft()
        filled = slice(ptr[slab.start], ptr[slab.start] + block.nnz)
        col[filled], val[filled] = block.indices, block.data
        ptr[slab.start + 1 : slab.stop + 1] = block.indptr[1:].astype(index) + filled.start
    return Held(blocks.csr(val, col, ptr, share.shape[1]))


def store_share(
    number: int, share: Share, arithmetic: Arithmetic, folder: TileFolder
) -> tuple[int, Share]:
    """Build a share in the store, for a matrix that the workers' memory cannot hold."""
    rows, cols = map(range, share.shape)
    parts = (block for _, block in _slabs(share, rows, arithmetic))
    tile = folder.write(0, cols, parts, arithmetic.working, share.sparse)
    stored = StoredMatrix(folder.location, share.shape, arithmetic.working, share.sparse, [tile])
    return number, Share.window(stored)


def product(
    arithmetic: Arithmetic, vectors: Sequence[np.ndarray], *shares: Share | Held
) -> np.ndarray:
    """Σ shareᵀ·x, with an x for each share."""
    shape, run = (shares[0].shape[1], vectors[0].shape[1]), arithmetic.summation.run or BLAS_RUN
    total = DenseSum(shape, arithmetic.working, finite=arithmetic.finite, run=run)
    with blas_threads(arithmetic.blas_threads):
        for share, x in zip(shares, vectors, strict=True):
            pieces: Iterator[tuple[range, Block]]
            if isinstance(share, Held):
                pieces = ((rows, share.read(rows)) for rows in _pieces(share, run))
            else:
                pieces = _occupied_slabs(share, arithmetic)
            for rows, block in pieces:
                total.add(blocks.cast(block, arithmetic.working), x[blocks.as_slice(rows)])
    return total.result()


def gram_product(
    arithmetic: Arithmetic, x: np.ndarray, weights: Sequence[float], *shares: Share | Held
) -> np.ndarray:
    """Σ weight·shareᴴ·(share·x)."""
    total = GramSum(x, arithmetic.summation.run or BLAS_RUN, shares[0].sparse)
    with blas_threads(arithmetic.blas_threads):
        for share, weight in zip(shares, weights, strict=True):
            if isinstance(share, Held):
                for rows in _pieces(share, 16):
                    total.add(share.block, rows, weight)
            elif share.sparse:
                for rows in _occupied_rows(share):
                    for slab in while_wanted(share.compact_slabs(rows, arithmetic.slab_bytes)):
                        total.add_rows(slab, weight)
            else:
                for rows, block in _occupied_slabs(share, arithmetic):
                    total.add(floating(block), range(len(rows)), weight)
    return total.result()
