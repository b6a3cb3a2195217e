"""The task that checks some rows of a selected answer against the operands."""

from __future__ import annotations

import dataclasses

import numpy as np
import scipy.sparse as sp

from gcepc_storage import blocks
from gcepc_storage.blocks import Block
from gcepc_storage.matrix import SLAB_BYTES
from gcepc_storage.windowed import Windowed

from ..kernels.metrics import Columns, finish
from ..kernels.probes import add_entries
from ..kernels.query import Query
from ..kernels.scaling import by_column, by_row, ldexp, with_values
from . import tasks
from .metric_views import Prepared
from .shares import Share

_HELD_BYTES = 4 * SLAB_BYTES


@dataclasses.dataclass(frozen=True)
class Audit:
    """Without `columns`, the operands are integers, and so are compared exactly."""

    query: Query
    columns: tuple[Columns, Columns] | None
    tolerance: float
    """Of an entry, relative to its scale."""
    rounding: np.dtype
    """The dtype that the answer was rounded to."""

    def rows(
        self, a: Windowed, b: Windowed, c: Windowed, rows: range, sample: np.ndarray
    ) -> str | None:
        """What is wrong with `rows` of c. Those at `sample` among them are computed in full."""
        dtype = np.result_type(c.dtype, np.float64) if self.columns else np.int64
        kept = sp.csr_array(blocks.cast(c.read(rows, c.whole[1]), dtype), copy=True)
        kept.eliminate_zeros()
        own = np.repeat(np.arange(rows.start, rows.stop), np.diff(kept.indptr))
        if not self.query.diagonal and (wrong := own == kept.indices).any():
            return f"Row {own[wrong][0]} has its diagonal entry."
        if (wrong := np.diff(kept.indptr) > (self.query.top_k or np.inf)).any():
            return f"Row {rows[int(np.argmax(wrong))]} has more than {self.query.top_k} entries."

        sums, whole = self._sums(a, b, rows, kept, sample)
        places = blocks.as_slice(rows)
        truth, allowed = self._finished(sums, places)
        with np.errstate(all="ignore"):
            wrong = (np.abs(kept.data - truth) > allowed) | np.isnan(kept.data)
            wrong &= np.isfinite(truth) | np.isnan(kept.data)
            if self.columns and self.query.metric == "correlation":
                # That of a constant column is NaN, and is never kept.
                down, across = (np.isnan(x.gain) & (x.norms.fraction == 0) for x in self.columns)
                wrong |= down[own] | across[kept.indices]
            if self.query.threshold is not None:
                wrong |= truth + allowed < self.query.threshold
        if wrong.any():
            return f"Entry ({own[wrong][0]}, {kept.indices[wrong][0]}) is wrong."
        worst = with_values(kept, (truth + allowed).real)[sample]
        return self._missing(whole, rows.start + sample, worst)

    def _sums(
        self, a: Windowed, b: Windowed, rows: range, kept: Block, sample: np.ndarray
    ) -> tuple[Block, np.ndarray]:
        """At the kept entries, and along the sampled rows."""
        if self.columns:
            a, b = map(Prepared, (a, b), self.columns)
        dtype = np.result_type(a.dtype, b.dtype) if self.columns else np.dtype(np.int64)
        sums = with_values(kept, np.zeros(kept.nnz, dtype))
        whole = np.zeros((len(sample), b.shape[1]), dtype)
        shares = Share.window(a).columns(rows), Share.window(b)
        left, right = (
            tasks.encode(x, _HELD_BYTES, SLAB_BYTES) if x.matrix.column_major else x for x in shares
        )
        for down, across in tasks.operands([(left, right)], SLAB_BYTES):
            add_entries(down, across, sums)
            with np.errstate(all="ignore"):
                part = blocks.cast(down, dtype)[:, sample].T @ blocks.cast(across, dtype)
                whole += part.toarray() if sp.issparse(part) else part
        return sums, whole

    def _finished(self, sums: Block, rows: slice | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The entries that the sums give, and by how much each may be off."""
        if self.columns is None:
            return blocks.values(sums), np.zeros_like(blocks.values(sums))
        down, across, metric = self.columns[0][rows], self.columns[1], self.query.metric
        allowed = np.full(blocks.values(sums).shape, self.tolerance)
        with np.errstate(all="ignore"):
            if metric == "dot":
                allowed *= by_row(sums, down.norms.fraction) * by_column(
                    sums, across.norms.fraction
                )
                shift = by_row(sums, down.norms.exponent) + by_column(sums, across.norms.exponent)
                allowed = ldexp(allowed, shift)
            elif metric == "covariance":
                allowed *= by_row(sums, down.gain) * by_column(sums, across.gain)
            truth = blocks.values(finish(sums, down, across, 0.0, False, float))
            limits = np.finfo(self.rounding)
            return truth, allowed + limits.eps * np.abs(truth) + limits.smallest_subnormal

    def _missing(self, sums: np.ndarray, rows: np.ndarray, worst: Block) -> str | None:
        """`worst` has the most that each kept entry of these rows can truly be."""
        truth, allowed = self._finished(sums, rows)
        for at, row in enumerate(rows.tolist()):
            entries = slice(*worst.indptr[at : at + 2])
            with np.errstate(all="ignore"):
                due, least = np.abs(truth[at]) > allowed[at], (truth[at] - allowed[at]).real
            due[worst.indices[entries]] = False
            if not self.query.diagonal:
                due[row : row + 1] = False
            if self.query.threshold is not None:
                due &= least >= self.query.threshold
            if entries.stop - entries.start == self.query.top_k:
                last = worst.data[entries].min()
                better = least > last
                if self.columns is None:
                    # Exact ties go to the lowest column.
                    edge = worst.indices[entries][worst.data[entries] == last].max()
                    better[:edge] |= least[:edge] == last
                due &= better
            if due.any():
                return f"Entry ({row}, {int(np.argmax(due))}) is missing."
        return None
