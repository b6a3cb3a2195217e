"""What runs on the workers.

Every task reads from stores, writes under a fresh name, and returns a small receipt. No task
needs data from another worker, so a frozen worker can hold up nothing but its own task.
"""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from distributed import secede

from gcepc_storage import blocks
from gcepc_storage.blocks import Block
from gcepc_storage.errors import StoreError
from gcepc_storage.matrix import Windowed, aligned_slabs
from gcepc_storage.profile import Profile
from gcepc_storage.store.copying import split_window
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.store.tile import Tile

from ..kernels.accumulators import DenseSum, SparseSum, to_sparse
from ..kernels.combine import weighted_sum, without_zeros
from ..kernels.rules import PANEL_BYTES
from ..kernels.scaling import Norms, restore
from .context import blas_threads, check_wanted
from .shares import Held, Share, read_norms

Pair = tuple[Share | Held, Share | Held]

# Rows that are asked at once whether they are empty, as billions of them may be.
_STRETCH = 2**22
# Reading at once spares joining slabs, but cannot be broken off when the task is withdrawn.
_LONGEST_READ = 256 * 2**20


@dataclasses.dataclass(frozen=True)
class Arithmetic:
    """How a task multiplies, and within which sizes."""

    working: np.dtype
    finite: bool
    run: int
    slab: int
    hold: int
    """Bytes of operands that a sparse sum may hold."""
    blas_threads: int


@dataclasses.dataclass(frozen=True)
class Target:
    """Where a block is written, and as what."""

    folder: TileFolder
    rows: range
    cols: range
    dtype: np.dtype
    sparse: bool

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.cols)

    def write(self, panels: Iterable[Block]) -> StoredMatrix:
        """Write the block from its row panels, and return it as a matrix of that one tile."""
        with self.folder.writer(self.rows.start, self.cols, self.dtype, self.sparse) as writer:
            for panel in panels:
                check_wanted()
                writer.append(to_sparse(panel) if self.sparse else panel)
        assert writer.tile.rows == self.rows
        shape = self.rows.stop, self.cols.stop
        return StoredMatrix(self.folder.location, shape, self.dtype, self.sparse, [writer.tile])


@dataclasses.dataclass(frozen=True)
class Unscaling:
    """The norms that a tile's rows and columns were divided by, and the noise in it."""

    a_norms: Windowed
    b_norms: Windowed
    noise: float
    mixed: bool


def encode(share: Share, allowance: int, slab: int) -> Share | Held:
    """Build a share in memory. One that might exceed `allowance` stays lazy, and is streamed."""
    return share if share.most_bytes() > allowance else Held(_built(share, slab))


def _built(share: Share, slab: int) -> Block:
    rows = range(share.shape[0])
    if share.matrix.column_major or not rows:
        return share.read(rows)
    parts = (share.read(part) for part in _slabs(rows, [share], slab))
    if share.sparse:
        return blocks.stack_rows(list(parts))
    held, top = None, 0
    for part in parts:
        held = blocks.allocate(share.shape, part.dtype) if held is None else held
        held[top : top + len(part)] = part
        top += len(part)
    return held


def _slabs(rows: range, sources: Sequence[Share | Held], limit: int) -> Iterator[range]:
    def row_bytes(scan: range) -> np.ndarray:
        return np.sum([source.row_bytes(scan) for source in sources], axis=0)

    for slab in aligned_slabs(rows, row_bytes, limit):
        check_wanted()
        yield slab


def _operands(pairs: Sequence[Pair], limit: int, whole: int = 0) -> Iterator[tuple[Block, Block]]:
    """The pairs in slabs of `limit` bytes; or each at once, if they take no more than `whole`."""
    at_once = whole and sum(share.most_bytes() for pair in pairs for share in pair) <= whole
    for a, b in pairs:
        for stretch in blocks.steps(range(a.shape[0]), _STRETCH):
            rows = blocks.overlap(a.occupied_rows(stretch), b.occupied_rows(stretch))
            for slab in [rows] if at_once else _slabs(rows, [a] if a is b else [a, b], limit):
                left = a.read(slab)
                yield left, left if a is b else b.read(slab)


def dense_sum(how: Arithmetic, pairs: Sequence[Pair]) -> DenseSum:
    shape = pairs[0][0].shape[1], pairs[0][1].shape[1]
    symmetric = all(a is b for a, b in pairs)
    total = DenseSum(shape, how.working, symmetric=symmetric, finite=how.finite, run=how.run)
    with blas_threads(how.blas_threads):
        for a, b in _operands(pairs, how.slab):
            total.add(a, b)
    return total


def product_sum(
    how: Arithmetic, dense: bool, target: Target, scratch: TileFolder, *shares: Share | Held
) -> StoredMatrix:
    """Write Σ aᵀb. `shares` are a, b, a, b, …; a single one is multiplied by itself."""
    pairs = list(zip(shares[::2], shares[1::2] or shares, strict=True))
    if dense:
        return target.write(dense_sum(how, pairs).panels())
    spill = Target(scratch, range(target.shape[0]), range(target.shape[1]), how.working, True)
    total, spilled = SparseSum(target.shape, how.working), []
    try:
        for a, b in _operands(pairs, how.slab, min(how.hold, _LONGEST_READ)):
            # The planner aims to avoid this, but cannot see skew finer than its statistics.
            if total.nbytes > how.hold:
                spilled.append(spill.write(total.panels(reuse=True)))
                total = SparseSum(target.shape, how.working)
            total.add(a, b)
        if not spilled:
            return target.write(total.panels(reuse=True))
        spilled.append(spill.write(total.panels(reuse=True)))
        return combine(how, [(1, part) for part in spilled], target)
    finally:
        for part in spilled:
            scratch.discard(part.tiles[0].name)


def product_array(how: Arithmetic, vectors: Sequence[Held], *shares: Share | Held) -> np.ndarray:
    """Σ aᵀx, for x so narrow that the sum can be the task's answer."""
    return dense_sum(how, list(zip(shares, vectors, strict=True))).result()


def keep_share(share: Share, how: Arithmetic, aside: bool) -> Held:
    """Build a share that stays on this worker; if `aside`, without holding up its other tasks."""
    if aside:
        secede()
    return Held(blocks.cast(_built(share, how.slab), how.working))


def store_share(share: Share, how: Arithmetic, folder: TileFolder) -> StoredMatrix:
    """Build a share in the store, for a matrix that the workers' memory cannot hold."""
    rows, cols = map(range, share.shape)
    parts = (share.read(part) for part in _slabs(rows, [share], how.slab))
    return Target(folder, rows, cols, how.working, share.sparse).write(parts)


def combine(
    how: Arithmetic,
    terms: Sequence[tuple[float, StoredMatrix]],
    target: Target,
    unscaling: Unscaling | None = None,
) -> StoredMatrix:
    """Write the weighted sum of stored responses: the whole of decoding."""
    rows, cols = range(target.shape[0]), range(target.shape[1])
    sparse = target.sparse and all(response.sparse for _, response in terms)
    if sparse:
        sources = [Share.window(response) for _, response in terms]
        panels = _slabs(rows, sources, min(how.slab, len(terms) * PANEL_BYTES))
    else:
        height = max(1, PANEL_BYTES // (len(cols) * how.working.itemsize))
        panels = blocks.steps(rows, height)
    if unscaling:
        down = read_norms(unscaling.a_norms, target.rows)
        across = read_norms(unscaling.b_norms, target.cols)

    def summed(panel: range) -> Block:
        parts = ((weight, response.read(panel, cols)) for weight, response in terms)
        total = weighted_sum(parts, (len(panel), len(cols)), how.working, sparse)
        if unscaling:
            norms = down[blocks.as_slice(panel)]
            total = restore(total, norms, across, unscaling.noise, target.dtype, unscaling.mixed)
        return without_zeros(total) if sparse else total

    return target.write(map(summed, panels))


def measure(matrix: Windowed, rows: range, cols: range, slab: int) -> Profile:
    return matrix.measure_window(rows, cols, slab, check_wanted)


def column_norms(matrix: Windowed, cols: range, slab: int) -> Norms:
    norms = Norms.zeros(len(cols))
    for _, first, block in matrix.pieces(matrix.whole[0], cols, slab):
        check_wanted()
        norms[first - cols.start : first - cols.start + block.shape[1]].include(block)
    return norms


def store_norms(matrix: Windowed, cols: range, slab: int, folder: TileFolder) -> Tile:
    table = column_norms(matrix, cols, slab).to_array()
    return folder.write(cols.start, range(2), [table], np.float64, sparse=False)


def retile(
    matrix: Windowed,
    rows: range,
    cols: range,
    panels: Sequence[range],
    folder: TileFolder,
    slab: int,
) -> list[Tile]:
    return split_window(matrix, rows, cols, panels, folder, slab, check_wanted)


def intact(matrix: StoredMatrix, slab: int) -> Tile | None:
    """The matrix's one tile, if all of it reads back."""
    (tile,) = matrix.tiles
    with contextlib.suppress(StoreError):
        for _ in matrix.pieces(tile.rows, tile.cols, slab):
            check_wanted()
        return tile
    return None
