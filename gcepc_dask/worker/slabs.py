"""Reading shares a slab at a time, and summing their products."""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from gcepc_storage.matrices.windowed import Windowed, aligned_slabs
from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block, row_view

from ..kernels.accumulators import DenseSum, RowProducts, SparseSum
from ..kernels.state import State
from ..planning.budget import at_once_bytes
from ..planning.summation import Summation
from .checkpoints import NO_CHECKPOINT, Checkpoint
from .context import blas_threads, check_wanted, while_wanted
from .shares import Held, Share

Pair = tuple[Share | Held, Share | Held]

STRETCH = 2**22
"""Rows that are asked at once whether they are empty, as billions of them may be."""
# Reading at once spares joining slabs, but cannot be broken off when the task is withdrawn.
_LONGEST_READ = 256 * 2**20


@dataclasses.dataclass(frozen=True)
class Arithmetic:
    """How a task multiplies, and within which sizes."""

    working: np.dtype
    finite: bool
    summation: Summation
    blas_threads: int
    slab_bytes: int
    held_bytes: int = 0
    """Of operands that a sparse sum may hold."""
    at_once_room: int = 0
    """What a sparse sum may take if it reads its operands at once, and so need not stack them."""

    def overflows(self, total: SparseSum, rows: int) -> bool:
        """Whether a sparse sum cannot take so many more rows."""
        most = self.summation.rows_per_sum
        too_long = most is not None and total.rows > 0 and total.rows + rows > most
        return total.nbytes > self.held_bytes or too_long


def encode(share: Share, allowance: int, slab_bytes: int) -> Share | Held:
    """Build a share in memory. One that might exceed `allowance` stays lazy, and is streamed."""
    return share if share.most_bytes() > allowance else Held(built(share, slab_bytes))


def built(share: Share | Held, slab_bytes: int) -> Block:
    if isinstance(share, Held):
        return share.block
    rows = range(share.shape[0])
    if share.matrix.column_major or not rows:
        return share.read(rows)
    parts = (share.read(part) for part in slabs(rows, [share], slab_bytes))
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


def streamed_strips(
    left: Windowed, rows: range, products: RowProducts, limit: int
) -> Iterator[Block]:
    """Some rows of a sparse matrix, in slabs of `limit` bytes, times what `products` holds."""
    cols = left.whole[1]
    if products.in_packets:
        for arrays in while_wanted(left.compact_slabs(rows, cols, limit)):
            yield from products.dense_strips(arrays)
    else:
        for slab in while_wanted(left.slabs(rows, cols, limit)):
            yield from products.strips(left.read(slab, cols))


def operands(
    pairs: Sequence[Pair],
    limit: int,
    at_once: bool = False,
    left_to_do: Callable[[Iterable[range]], Iterator[range]] = iter,
) -> Iterator[tuple[Block, Block]]:
    """The pairs in slabs of `limit` bytes, or each `at_once`."""

    def slabs_of(a: Share | Held, b: Share | Held) -> Iterator[range]:
        for stretch in blocks.steps(range(a.shape[0]), STRETCH):
            rows = blocks.overlap(a.occupied_rows(stretch), b.occupied_rows(stretch))
            yield from [rows] if at_once else slabs(rows, [a] if a is b else [a, b], limit)

    for a, b in pairs:
        for slab in while_wanted(left_to_do(slabs_of(a, b))):
            left = a.read(slab)
            yield left, left if a is b else b.read(slab)
            del left


def dense_sum(
    arithmetic: Arithmetic, pairs: Sequence[Pair], checkpoint: Checkpoint = NO_CHECKPOINT
) -> DenseSum:
    """Only the sum of a single pair can have a `checkpoint`."""
    summation = arithmetic.summation
    total = DenseSum(
        (pairs[0][0].shape[1], pairs[0][1].shape[1]),
        np.float32 if summation.single else arithmetic.working,
        symmetric=all(a is b for a, b in pairs),
        finite=arithmetic.finite,
        run=summation.run,
        rows_per_sum=summation.rows_per_sum,
    )
    state = State.of(functools.partial(total.arrays, *(share.sparse for share in pairs[0])))
    left_to_do = functools.partial(checkpoint.steps, state=state)
    with blas_threads(arithmetic.blas_threads):
        for a, b in operands(pairs, arithmetic.slab_bytes, left_to_do=left_to_do):
            total.add(a, b)
    return total


def sparse_operands(arithmetic: Arithmetic, pairs: Sequence[Pair]) -> Iterator[tuple[Block, Block]]:
    """The pairs in pieces that a sparse sum can take; at once if they fit, which spares a copy."""
    sizes = [sum(pair[side].most_bytes() for pair in pairs) for side in (0, 1)]
    if len(pairs) == 1 and pairs[0][0].shape[0] <= STRETCH:
        fits = at_once_bytes(*sizes) <= arithmetic.at_once_room
    else:
        fits = sum(sizes) <= arithmetic.held_bytes
    longest = arithmetic.summation.rows_per_sum
    for a, b in operands(pairs, arithmetic.slab_bytes, fits and sum(sizes) <= _LONGEST_READ):
        for rows in blocks.steps(range(a.shape[0]), longest or max(1, a.shape[0])):
            left = row_view(a, rows)
            yield left, left if a is b else row_view(b, rows)
