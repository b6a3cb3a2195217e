"""The task that checks some rows of a selected answer against the operands."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from gcepc_storage.matrices.matrix import SLAB_BYTES
from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block, by_column, by_row, with_values

from ..kernels.probes import add_entries
from ..kernels.scaling import Noise, ldexp
from ..metrics.table import ColumnTable
from ..query import Query
from .audit_pairs import AuditedPairs
from .shares import Share
from .slabs import encode, operands
from .stored_vectors import RawOperands, StoredVectors

_HELD_BYTES = 4 * SLAB_BYTES


@dataclasses.dataclass(frozen=True)
class Audit:
    """It has its own rule for what is kept, so that it shares no fault with the product's."""

    query: Query
    tables: Sequence[ColumnTable]
    """Of each distinct operand, unless all are integers."""
    rtol: float
    own_error: float
    """Of this check's sums, which round too."""
    rounding: np.dtype
    """The dtype that the answer was rounded to."""
    pairs: AuditedPairs

    @property
    def exact(self) -> bool:
        return not self.tables

    @functools.cached_property
    def _columns(self) -> tuple[Any, Any]:
        found = [table.read(table.statistics.whole[0]) for table in self.tables]
        return found[0], found[-1]

    def rows(
        self, a: Windowed, b: Windowed, c: Windowed, rows: range, sample: np.ndarray
    ) -> str | None:
        """What is wrong with `rows` of c. Those at `sample` among them are computed in full."""
        dtype = np.int64 if self.exact else np.result_type(c.dtype, np.float64)
        kept = sp.csr_array(blocks.cast(c.read(rows, c.whole[1]), dtype), copy=True)
        if not self.query.metric.is_distance:
            kept.eliminate_zeros()
        own = np.repeat(np.arange(rows.start, rows.stop), np.diff(kept.indptr))
        for reason, wrong in self.pairs.unwanted(own, kept.indices).items():
            if wrong.any():
                return f"Entry ({own[wrong][0]}, {kept.indices[wrong][0]}) {reason}."
        if (wrong := np.diff(kept.indptr) > (self.query.top_k or np.inf)).any():
            return f"Row {rows[int(np.argmax(wrong))]} has more than {self.query.top_k} entries."

        sums, sampled = self._sums(a, b, rows, kept, sample)
        vectors = _vectors(a, b, rows)
        truth, allowed = self._finished(sums, blocks.as_slice(rows), vectors)
        merits = self.query.order.merits(truth)
        with np.errstate(all="ignore"):
            wrong = (np.abs(kept.data - truth) > allowed) | np.isnan(kept.data)
            wrong &= np.isfinite(truth) | np.isnan(kept.data)
            if not self.exact:
                down, across = map(self.query.metric.undefined, self._columns)
                wrong |= down[own] | across[kept.indices]
            if self.query.metric.skips_gaps:
                wrong |= np.isnan(truth)
            if self.query.threshold is not None:
                wrong |= merits + allowed < self.query.least_merit
        if wrong.any():
            return f"Entry ({own[wrong][0]}, {kept.indices[wrong][0]}) is wrong."
        worst = with_values(kept, (merits + allowed).real)[sample]
        return self._missing(sampled, rows.start + sample, vectors[sample], worst)

    def whole_rows(self, a: Windowed, b: Windowed, c: Windowed, rows: range) -> str | None:
        """What is wrong with `rows` of a c that should have every entry."""
        found = blocks.cast(c.read(rows, c.whole[1]), np.result_type(c.dtype, np.float64))
        found = found.toarray() if sp.issparse(found) else found
        _, sums = self._sums(a, b, rows, sp.csr_array(found.shape), np.arange(len(rows)))
        truth, allowed = self._finished(sums, blocks.as_slice(rows), _vectors(a, b, rows))
        with np.errstate(all="ignore"):
            wrong = (np.abs(found - truth) > allowed) | (np.isnan(found) != np.isnan(truth))
        if not wrong.any():
            return None
        row, col = np.argwhere(wrong)[0]
        return f"Entry ({rows[row]}, {col}) is wrong."

    def _sums(
        self, a: Windowed, b: Windowed, rows: range, kept: Block, sample: np.ndarray
    ) -> tuple[Block, np.ndarray]:
        """At the kept entries, and along the sampled rows."""
        if not self.exact:
            a, b = self.tables[0].prepared(a), self.tables[-1].prepared(b)
        dtype = np.dtype(np.int64) if self.exact else np.result_type(a.dtype, b.dtype)
        sums = with_values(kept, np.zeros(kept.nnz, dtype))
        sampled = np.zeros((len(sample), b.shape[1]), dtype)
        shares = Share.window(a).columns(rows), Share.window(b)
        left, right = (
            encode(x, _HELD_BYTES, SLAB_BYTES) if x.matrix.column_major else x for x in shares
        )
        for down, across in operands([(left, right)], SLAB_BYTES):
            add_entries(down, across, sums)
            with np.errstate(all="ignore"):
                part = blocks.cast(down, dtype)[:, sample].T @ blocks.cast(across, dtype)
                sampled += part.toarray() if sp.issparse(part) else part
        return sums, sampled

    def _finished(
        self, sums: Block, rows: slice | np.ndarray, vectors: StoredVectors
    ) -> tuple[np.ndarray, np.ndarray]:
        """The entries that the sums give, and by how much each may be off."""
        if self.exact:
            return blocks.values(sums), np.zeros_like(blocks.values(sums))
        down, across, metric = self._columns[0][rows], self._columns[1], self.query.metric
        left, right = metric.scales(down), metric.scales(across)
        tolerance = self.rtol + self.own_error
        with np.errstate(all="ignore"):
            allowed = ldexp(
                tolerance * by_row(sums, left.fraction) * by_column(sums, right.fraction),
                by_row(sums, left.exponent) + by_column(sums, right.exponent),
            )
            entries = metric.finish(sums, down, across, Noise())
            if metric.reads_vectors:
                metric.revise(entries, down, across, vectors, self.own_error / (self.rtol / 2))
            truth = blocks.values(entries)
            if metric.is_distance:
                allowed = tolerance * truth
            limits = np.finfo(self.rounding)
            return truth, allowed + 2 * limits.eps * np.abs(truth) + limits.smallest_subnormal

    def _missing(
        self, sums: np.ndarray, rows: np.ndarray, vectors: StoredVectors, worst: Block
    ) -> str | None:
        """`worst` has the most merit that each kept entry of these rows can truly have."""
        truth, allowed = self._finished(sums, rows, vectors)
        wanted = np.ones(sums.shape, bool)
        cells = np.repeat(rows, sums.shape[1]), np.tile(np.arange(sums.shape[1]), len(rows))
        for unwanted in self.pairs.unwanted(*cells).values():
            wanted &= ~unwanted.reshape(sums.shape)
        for at, row in enumerate(rows.tolist()):
            entries = slice(*worst.indptr[at : at + 2])
            with np.errstate(all="ignore"):
                least = (self.query.order.merits(truth[at]) - allowed[at]).real
                due = np.abs(truth[at]) > (-1 if self.query.metric.is_distance else allowed[at])
            due[worst.indices[entries]] = False
            due &= wanted[at]
            if self.query.threshold is not None:
                due &= least >= self.query.least_merit
            if entries.stop - entries.start == self.query.top_k:
                last = worst.data[entries].min()
                better = least > last
                if self.exact:
                    # Exact ties go to the lowest column.
                    edge = worst.indices[entries][worst.data[entries] == last].max()
                    better[:edge] |= least[:edge] == last
                due &= better
            if due.any():
                return f"Entry ({row}, {int(np.argmax(due))}) is missing."
        return None


def _vectors(a: Windowed, b: Windowed, rows: range) -> StoredVectors:
    return RawOperands(a, b, False, SLAB_BYTES).vectors(rows, b.whole[1])
