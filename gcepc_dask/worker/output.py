"""What a task's sums go through on their way to the store: the metric, selection, and the dtype."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable, Iterator

import numpy as np
import scipy.sparse as sp

from gcepc_storage import blocks
from gcepc_storage.blocks import Block
from gcepc_storage.errors import AccuracyError
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.windowed import Windowed

from ..kernels.accumulators import to_sparse
from ..kernels.combine import without_zeros
from ..kernels.metrics import Columns, finish
from ..kernels.query import Query
from ..kernels.selection import Selection
from .context import check_wanted
from .shares import read_columns


@dataclasses.dataclass(frozen=True)
class Target:
    """Where a block is written, and as what."""

    folder: TileFolder
    rows: range
    cols: range
    dtype: np.dtype
    sparse: bool
    checked: bool = False
    """Whether values may lie beyond the range of `dtype`, which is then an error."""
    finite: bool = True
    """Whether the operands are."""

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.cols)

    def write(self, panels: Iterable[Block]) -> StoredMatrix:
        """Write the block from its row panels, and return it as a matrix of that one tile."""
        with self.folder.writer(self.rows.start, self.cols, self.dtype, self.sparse) as writer:
            for panel in panels:
                check_wanted()
                panel = to_sparse(panel) if self.sparse else panel
                panel = self._narrowed(panel) if self.checked else panel
                if self.sparse and self.dtype.kind in "fc" and panel.dtype != self.dtype:
                    # A narrower type may round a value to zero.
                    panel = without_zeros(blocks.cast(panel, self.dtype))
                writer.append(panel)
        assert writer.tile.rows == self.rows
        shape = self.rows.stop, self.cols.stop
        return StoredMatrix(self.folder.location, shape, self.dtype, self.sparse, [writer.tile])

    def _narrowed(self, panel: Block) -> Block:
        values, whole = blocks.values(panel), self.dtype.kind in "iu"
        if whole:
            limits = np.iinfo(self.dtype)
            fits = limits.min <= values.min(initial=0) and values.max(initial=0) <= limits.max
        else:
            panel = blocks.cast(panel, self.dtype)
            # An infinity is fair where an operand has one, but not where it came from the cast.
            fits = not (np.isinf(blocks.values(panel)) & (np.isfinite(values) | self.finite)).any()
        if not fits:
            wider = "int64" if whole else np.result_type(self.dtype, np.float64).name
            remedy = f'Pass dtype="{wider}" (--dtype {wider}).'
            raise AccuracyError(
                f"The product has entries beyond the range of {self.dtype}. "
                + ("Scale the operands down." if wider == self.dtype else remedy)
            )
        return panel


@dataclasses.dataclass(frozen=True)
class Finish:
    """How the sums of the window `rows` × `cols` become entries of the answer."""

    query: Query
    rows: range
    cols: range
    dtype: np.dtype
    """Of the values until they are written."""
    tables: tuple[Windowed, Windowed] | None = None
    """Of the `Columns` of both operands, if those were scaled."""
    noise: float = 0.0
    mixed: bool = False
    whole: bool = False
    """Whether the sums are integers, which mixing has blurred."""

    @functools.cached_property
    def selection(self) -> Selection:
        return Selection(self.query, len(self.cols), self.rows.start - self.cols.start, self.dtype)

    def columns(self, rows: range, cols: range) -> tuple[Columns, Columns] | None:
        """For a part of the window, counted from its corner."""
        if self.tables is None:
            return None
        down = read_columns(self.query.metric, self.tables[0], self.rows[blocks.as_slice(rows)])
        return down, read_columns(
            self.query.metric, self.tables[1], self.cols[blocks.as_slice(cols)]
        )

    def apply(
        self, panels: Iterable[Block], part: tuple[range, range] | None = None
    ) -> Iterator[Block]:
        """The row panels of the window's sums, or of a `part` of it, finished."""
        rows, cols = part or (range(len(self.rows)), range(len(self.cols)))
        columns, top = self.columns(rows, cols), 0
        for panel in panels:
            if columns:
                down, dtype = columns[0][top : top + panel.shape[0]], int if self.whole else float
                panel = finish(panel, down, columns[1], self.noise, self.mixed, dtype)
            if self.query.selects:
                panel = self.selection.select(panel, rows.start + top, cols.start)
            top += panel.shape[0]
            yield without_zeros(panel) if columns and sp.issparse(panel) else panel
