"""The entries of a tile that pass a sieve."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block
from gcepc_storage.store.stored_matrix import StoredMatrix

from ..collectors.threshold import Threshold
from ..kernels.geometry import Geometry
from ..kernels.rules import STRIP_BYTES
from ..kernels.sieve.codes import Coded, Frame, Vectors
from ..kernels.sieve.sieving import Sieve, Wanted, Window
from ..metrics.table import ColumnTable
from ..query import Query
from .checkpoints import Checkpoint, Saving, checkpoints
from .context import blas_threads, check_wanted, while_wanted
from .slabs import Arithmetic
from .sums import Part, Sums
from .tile import TileTask


def held_dtype(dtype: np.dtype) -> np.dtype:
    """The narrower of the two floating-point types that the kernel reads, if it loses nothing."""
    return np.result_type(dtype, np.float32)


@dataclasses.dataclass(frozen=True)
class Panel:
    """Some columns of an operand."""

    matrix: Windowed
    table: ColumnTable | None
    cols: range

    def crop(self) -> Panel:
        """Lighter to send."""
        matrix = self.matrix.crop(self.matrix.whole[0], self.cols)
        return Panel(matrix, self.table and self.table.crop(self.cols), self.cols)

    def __getitem__(self, part: range) -> Panel:
        return dataclasses.replace(self, cols=self.cols[blocks.as_slice(part)])

    def read(self) -> Vectors:
        inner, cols = self.matrix.whole[0], self.cols
        values = blocks.allocate((len(cols), len(inner)), held_dtype(self.matrix.dtype))
        for row, col, block in self.matrix.stored_pieces(inner, cols, STRIP_BYTES):
            check_wanted()
            values[col - cols.start :, row:][: block.shape[1], : block.shape[0]] = block.T
        if self.table is None:
            return Vectors(values, Geometry.plain(len(cols)))
        return Vectors(values, self.table.metric.geometry(self.table.read(cols)))


class SiftedSums(Sums):
    """They are finished entries already. A's vectors are held while the panels of B pass."""

    def __init__(
        self, arithmetic: Arithmetic, a: Panel, b: Panel, gram: bool, query: Query
    ) -> None:
        self._arithmetic, self._a, self._b = arithmetic, a, b
        self._gram, self._query = gram, query
        self._held: tuple[range, Coded, Frame] | None = None

    def of(self, part: Part) -> Iterator[Block]:
        pruning, sieve = part.pruning(), self.sieve(part.rows, part.cols, part.checkpoint)
        wanted = Wanted(pruning.rule, pruning.floors)
        return sieve.best(wanted) if self._query.top_k else sieve.reaching(wanted)

    def sieve(self, rows: range, cols: range, checkpoint: Checkpoint) -> Sieve:
        """Of a window of the tile."""

        def steps(*arguments: Any) -> Iterator[Window]:
            return while_wanted(checkpoint.steps(*arguments))

        own, panel = self._a[rows], self._b[cols]
        across = [] if self._gram and panel.cols == own.cols else [panel.read()]
        with blas_threads(self._arithmetic.blas_threads):
            if self._held is None or self._held[0] != rows:
                self._held = None
                down = own.read()
                is_distance, ranks = self._query.metric.is_distance, bool(self._query.top_k)
                frame = Frame.suiting([down, *across], is_distance, with_cells=ranks)
                self._held = rows, Coded(down, frame), frame
            _, a, frame = self._held
            return Sieve(a, Coded(across[0], frame) if across else a, frame, steps)


@dataclasses.dataclass(frozen=True)
class _Found(Sums):
    strips: Iterator[Block]

    def of(self, part: Part) -> Iterator[Block]:
        return self.strips


def write_both_ways(
    task: TileTask, mirror: TileTask, sums: Callable[[], Sums], saving: Saving | None
) -> StoredMatrix:
    """The candidates for `top_k` of a tile of AᵀA and of its mirror image, as two tiles."""
    sifted = sums()
    assert isinstance(sifted, SiftedSums)
    (height, width), (checkpoint,) = task.target.shape, checkpoints(saving, panels=1)
    sieve = sifted.sieve(range(height), range(width), checkpoint)
    down, across = sieve.best_both_ways(_wanted(task), _wanted(mirror))
    tiles = [*task.write(_Found(down)).tiles, *mirror.write(_Found(across)).tiles]
    target = task.target
    return StoredMatrix(target.folder.location, (target.cols.stop,) * 2, target.dtype, True, tiles)


def _wanted(task: TileTask) -> Wanted:
    assert isinstance(task.collector, Threshold)
    rule = task.collector.rule(task.target.rows, task.target.cols)
    return Wanted(rule, np.full(task.target.shape[0], rule.lowest))
