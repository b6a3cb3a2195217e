"""The sums of a panel of A and a panel of B, which are read side by side, slab by slab."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence

from gcepc_storage.memory.blocks import Block
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix

from ..kernels.accumulators import SparseSum, empty_strips
from ..targets.scratch import Scratch
from .shares import Held, Share
from .slabs import Arithmetic, Pair, dense_sum, encode, sparse_operands
from .sums import Cut, Part, Sums, WeightedSums


class ShareSums(Sums):
    """Σ aᵀb for `shares` a, b, a, b, …; a single share is multiplied by itself."""

    def __init__(
        self, arithmetic: Arithmetic, dense: bool, scratch: TileFolder, *shares: Share | Held
    ) -> None:
        self._arithmetic, self._dense, self._scratch = arithmetic, dense, scratch
        self._pairs = list(zip(shares[::2], shares[1::2] or shares, strict=True))

    def of(self, part: Part) -> Iterator[Block]:
        pairs = self._pairs
        if part.rows.start:
            # An earlier attempt has written the rows above.
            pairs = [(a.columns(part.rows), b) for a, b in pairs]
        if self._dense:
            return dense_sum(self._arithmetic, pairs, part.checkpoint).strips()
        return self._sparse(part, pairs)

    def _sparse(self, part: Part, pairs: Sequence[Pair]) -> Iterator[Block]:
        arithmetic, shape = self._arithmetic, (len(part.rows), len(part.cols))
        spill = Scratch.of_shape(self._scratch, shape, arithmetic.working, sparse=True)
        total, spilled = SparseSum(shape, arithmetic.working), list[StoredMatrix]()
        try:
            for a, b in sparse_operands(arithmetic, pairs):
                # The planner aims to avoid this, but cannot see skew finer than its statistics.
                if arithmetic.overflows(total, a.shape[0]):
                    spilled.append(spill.write(total.strips(reuse=True)))
                    total = SparseSum(shape, arithmetic.working)
                total.add(a, b)
                del a, b
            if spilled:
                spilled.append(spill.write(total.strips(reuse=True)))
                terms = [(1, each) for each in spilled]
                yield from WeightedSums(arithmetic, terms).of(part._replace(rows=range(shape[0])))
            else:
                yield from total.strips(reuse=True)
        finally:
            for each in spilled:
                self._scratch.discard(each.tiles[0].name)


@dataclasses.dataclass
class UnspilledSums(Sums):
    """The same for a selection, which writes no partial sum.

    A part whose operands turn out not to fit is cut in two, until they do, or until it is small
    enough for a dense accumulator.
    """

    arithmetic: Arithmetic
    a: Share | Held
    b: Share
    """Of the tile's whole width."""
    gram: bool
    """Whether both are windows of one matrix."""
    dense_panels: Sequence[range]
    """Those that a dense accumulator suits."""
    dense_cells: int
    """The most that a dense accumulator may have."""

    def of(self, part: Part) -> Iterator[Block] | Cut:
        pairs = [self._pair(part)]
        if part.cols not in self.dense_panels:
            if (total := self._held(pairs)) is not None:
                return self._strips(total, part)
            if len(part.rows) * len(part.cols) > self.dense_cells:
                return self._cut(part, pairs[0])
        return dense_sum(self.arithmetic, pairs, part.checkpoint).strips()

    def _strips(self, total: SparseSum, part: Part) -> Iterator[Block]:
        return total.strips(reuse=True)

    def _readable(self, share: Share | Held) -> Share | Held:
        """What is stored by columns would be scanned again for every slab."""
        if isinstance(share, Share) and share.matrix.column_major:
            return encode(share, self.arithmetic.held_bytes, self.arithmetic.slab_bytes)
        return share

    def _pair(self, part: Part) -> Pair:
        self.a = self._readable(self.a)
        a, b = self.a.columns(part.rows), self._readable(self.b.columns(part.cols))
        same = isinstance(a, Share) and isinstance(b, Share) and a.pieces == b.pieces
        return a, a if same and self.gram else b

    def _held(self, pairs: Sequence[Pair]) -> SparseSum | None:
        total = SparseSum((pairs[0][0].shape[1], pairs[0][1].shape[1]), self.arithmetic.working)
        for a, b in sparse_operands(self.arithmetic, pairs):
            if self.arithmetic.overflows(total, a.shape[0]):
                return None
            total.add(a, b)
        return total

    @staticmethod
    def _cut(part: Part, pair: Pair) -> Cut:
        """Halve the heavier side."""
        down, across = ((share.most_bytes(), share.shape[1]) for share in pair)
        by_columns = len(part.rows) == 1 or (len(part.cols) > 1 and across > down)
        return Cut.COLUMNS if by_columns else Cut.ROWS


@dataclasses.dataclass(frozen=True)
class NoSums(Sums):
    """For operands of which no entries meet."""

    arithmetic: Arithmetic

    def of(self, part: Part) -> Iterator[Block]:
        return empty_strips((len(part.rows), len(part.cols)), self.arithmetic.working)
