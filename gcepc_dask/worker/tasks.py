"""The tasks that multiply and sum.

Every task reads from stores, writes under a fresh name, and returns a small receipt. No task
needs data from another worker, so a frozen worker can hold up nothing but its own task.
"""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from gcepc_storage import blocks
from gcepc_storage.blocks import Block
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.windowed import Windowed, aligned_slabs

from ..kernels.accumulators import DenseSum, RowProducts, SparseSum, empty_panels, row_view
from ..kernels.combine import weighted_sum, without_zeros
from ..kernels.rules import PANEL_BYTES
from ..planning.budget import whole_bytes
from .context import blas_threads, check_wanted
from .output import Finish, Target
from .shares import Held, Share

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
    run: int | None
    slab: int
    hold: int
    """Bytes of operands that a sparse sum may hold."""
    blas_threads: int
    rows_per_sum: int | None = None
    """The most rows whose products are summed in one go, where more would round too much."""
    single: bool = False
    """Whether such a sum is in single precision."""
    whole: int = 0
    """What a sparse sum may take if it reads its operands at once, and so need not stack them."""

    def overflows(self, total: SparseSum, rows: int) -> bool:
        """Whether a sparse sum cannot take so many more rows."""
        too_long = self.rows_per_sum and total.rows and total.rows + rows > self.rows_per_sum
        return total.nbytes > self.hold or bool(too_long)


def encode(share: Share, allowance: int, slab: int) -> Share | Held:
    """Build a share in memory. One that might exceed `allowance` stays lazy, and is streamed."""
    return share if share.most_bytes() > allowance else Held(_built(share, slab))


def _built(share: Share, slab: int) -> Block:
    rows = range(share.shape[0])
    if share.matrix.column_major or not rows:
        return share.read(rows)
    parts = (share.read(part) for part in slabs(rows, [share], slab))
    if share.sparse:
        return blocks.stack_rows(list(parts))
    held, top = None, 0
    for part in parts:
        held = blocks.allocate(share.shape, part.dtype) if held is None else held
        held[top : top + len(part)] = part
        top += len(part)
    return held


def slabs(rows: range, sources: Sequence[Share | Held], limit: int) -> Iterator[range]:
    def row_bytes(scan: range) -> np.ndarray:
        return functools.reduce(operator.iadd, (source.row_bytes(scan) for source in sources))

    for slab in aligned_slabs(rows, row_bytes, limit):
        check_wanted()
        yield slab


def operands(
    pairs: Sequence[Pair], limit: int, at_once: bool = False
) -> Iterator[tuple[Block, Block]]:
    """The pairs in slabs of `limit` bytes, or each `at_once`."""
    for a, b in pairs:
        for stretch in blocks.steps(range(a.shape[0]), _STRETCH):
            rows = blocks.overlap(a.occupied_rows(stretch), b.occupied_rows(stretch))
            for slab in [rows] if at_once else slabs(rows, [a] if a is b else [a, b], limit):
                left = a.read(slab)
                yield left, left if a is b else b.read(slab)
                del left


def dense_sum(how: Arithmetic, pairs: Sequence[Pair]) -> DenseSum:
    shape = pairs[0][0].shape[1], pairs[0][1].shape[1]
    symmetric = all(a is b for a, b in pairs)
    total = DenseSum(
        shape,
        np.float32 if how.single else how.working,
        symmetric=symmetric,
        finite=how.finite,
        run=how.run,
        rows_per_sum=how.rows_per_sum,
    )
    with blas_threads(how.blas_threads):
        for a, b in operands(pairs, how.slab):
            total.add(a, b)
    return total


def sparse_operands(how: Arithmetic, pairs: Sequence[Pair]) -> Iterator[tuple[Block, Block]]:
    """The pairs in pieces that a sparse sum can take; whole if they fit, which spares a copy."""
    sizes = [sum(pair[side].most_bytes() for pair in pairs) for side in (0, 1)]
    single = len(pairs) == 1 and pairs[0][0].shape[0] <= _STRETCH
    fits = whole_bytes(*sizes) <= how.whole if single else sum(sizes) <= how.hold
    for a, b in operands(pairs, how.slab, fits and sum(sizes) <= _LONGEST_READ):
        for rows in blocks.steps(range(a.shape[0]), how.rows_per_sum or max(1, a.shape[0])):
            left = row_view(a, rows)
            yield left, left if a is b else row_view(b, rows)


def product_sum(
    how: Arithmetic,
    dense: bool,
    target: Target,
    finish: Finish | None,
    scratch: TileFolder,
    *shares: Share | Held,
) -> StoredMatrix:
    """Write Σ aᵀb. `shares` are a, b, a, b, …; a single one is multiplied by itself."""
    pairs = list(zip(shares[::2], shares[1::2] or shares, strict=True))
    finished: Callable[[Iterator[Block]], Iterator[Block]] = finish.apply if finish else iter
    if dense:
        return target.write(finished(dense_sum(how, pairs).panels()))
    spill = Target(scratch, range(target.shape[0]), range(target.shape[1]), how.working, True)
    total, spilled = SparseSum(target.shape, how.working), []
    try:
        for a, b in sparse_operands(how, pairs):
            # The planner aims to avoid this, but cannot see skew finer than its statistics.
            if how.overflows(total, a.shape[0]):
                spilled.append(spill.write(total.panels(reuse=True)))
                total = SparseSum(target.shape, how.working)
            total.add(a, b)
            del a, b
        if not spilled:
            return target.write(finished(total.panels(reuse=True)))
        spilled.append(spill.write(total.panels(reuse=True)))
        return combine(how, [(1, part) for part in spilled], target, finish)
    finally:
        for part in spilled:
            scratch.discard(part.tiles[0].name)


def no_entries(target: Target) -> StoredMatrix:
    return target.write(empty_panels(target.shape, target.dtype))


def row_product(how: Arithmetic, target: Target, left: Windowed, b: Share) -> StoredMatrix:
    """Write the target's rows of `left` @ b, streaming them past b, which is held."""
    products = RowProducts(blocks.cast(_built(b, how.slab), how.working), reuse=True)
    inner = b.pieces[0].rows
    pieces = (left.read(rows, inner) for rows in left.slabs(target.rows, inner, how.slab // 2))
    return target.write(panel for piece in pieces for panel in products.panels(piece))


def combine(
    how: Arithmetic,
    terms: Sequence[tuple[float, StoredMatrix]],
    target: Target,
    finish: Finish | None = None,
) -> StoredMatrix:
    """Write the weighted sum of stored responses: the whole of decoding."""
    rows, cols = range(target.shape[0]), range(target.shape[1])
    sparse = target.sparse and all(response.sparse for _, response in terms)
    if sparse:
        sources = [Share.window(response) for _, response in terms]
        panels = slabs(rows, sources, min(how.slab, len(terms) * PANEL_BYTES))
    else:
        height = max(1, PANEL_BYTES // (len(cols) * how.working.itemsize))
        panels = blocks.steps(rows, height)

    def summed(panel: range) -> Block:
        parts = ((weight, response.read(panel, cols)) for weight, response in terms)
        total = weighted_sum(parts, (len(panel), len(cols)), how.working, sparse)
        return without_zeros(total) if sparse else total

    sums = map(summed, panels)
    return target.write(finish.apply(sums) if finish else sums)
