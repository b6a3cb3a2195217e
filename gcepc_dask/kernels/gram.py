"""Σ weight·aᴴ(a·x) in one pass: each row is used for both products while it is in the cache."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from gcepc_storage.compiled.jit import compiled, u64
from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block, CsrArrays

from .packets import PACKET
from .scaling import loadable_rows
from .vector_blocks import LEAST_VECTORS, add_gram, from_packets, to_packets

# Dense rows that BLAS takes at a time. With fewer, adding up the results is most of the work.
_BLAS_SLAB_BYTES, _LEAST_ROWS = 2**19, 16


@compiled
def _add_sparse(rows: Any, weight: float, x: Any, run: int, sums: Any, out: Any) -> None:
    """out += weight·Aᵀ·conj(A·x), for the CSR arrays `rows`.

    A row of A·x is summed `run` entries at a time, in the two rows of `sums`, which come zeroed.
    """
    (ptr, col, val), image, part = rows, sums[0], sums[1]
    count, flat_x, flat_out = u64(x.shape[1]), x.reshape(-1), out.reshape(-1)
    zero = image[0]
    for row in range(len(ptr) - 1):
        start, stop = u64(ptr[row]), u64(ptr[row + 1])
        if count == 1 and stop - start <= run:
            total = zero
            for at in range(start, stop):
                total += val[at] * flat_x[u64(col[at])]
            total = weight * np.conj(total)
            for at in range(start, stop):
                flat_out[u64(col[at])] += val[at] * total
            continue
        for first in range(start, stop, u64(run)):
            for at in range(u64(first), min(stop, u64(first) + u64(run))):
                factor, place = val[at], u64(col[at]) * count
                for j in range(count):
                    part[j] += factor * flat_x[place + j]
            for j in range(count):
                image[j] += weight * np.conj(part[j])
                part[j] = zero
        for at in range(start, stop):
            factor, place = val[at], u64(col[at]) * count
            for j in range(count):
                flat_out[place + j] += factor * image[j]
        for j in range(count):
            image[j] = zero


class GramSum:
    """For blocks of the dtype of `x`, a 2-D array; `sparse` ones may have narrower values.

    Both products are summed in runs of `run` terms, and then the runs, which bounds the rounding.
    """

    def __init__(self, x: np.ndarray, run: int, sparse: bool) -> None:
        self._count, self._run = x.shape[1], run
        self._in_packets = sparse and x.dtype.kind == "f" and self._count >= LEAST_VECTORS
        if self._in_packets:
            x = to_packets(x, PACKET if self._count <= PACKET else 2 * PACKET)
        self._x = x = np.require(x, None, ["C", "A", "W"])
        # These hold the conjugate of the sum, which spares that of the blocks.
        self._total, self._part = (blocks.allocate(x.shape, x.dtype) for _ in range(2))
        self._rows, self._has_total = 0, False

    def add(self, block: Block, rows: range, weight: float) -> None:
        """Add the term for some rows of a block."""
        if sp.issparse(block):
            offsets = block.indptr[rows.start : rows.stop + 1]
            self.add_rows(CsrArrays(offsets, block.indices, block.data), weight)
            return
        with np.errstate(all="ignore"):
            for run in self._runs(rows):
                self._add_dense(block[blocks.as_slice(run)], weight)

    def add_rows(self, rows: CsrArrays, weight: float) -> None:
        """The same, for all the rows of CSR arrays."""
        offsets, columns, values = loadable_rows(rows)
        for run in self._runs(range(len(offsets) - 1)):
            arrays = offsets[run.start : run.stop + 1], columns, values
            if self._in_packets:
                add_gram(arrays, weight, self._x, self._run, self._part)
            else:
                sums = np.zeros((2, self._count), self._x.dtype)
                _add_sparse(arrays, weight, self._x, self._run, sums, self._part)

    def _runs(self, rows: range) -> Iterator[range]:
        """`rows` in runs. The sum so far is set aside before one that would make it too long."""
        for run in blocks.steps(rows, self._run):
            if self._rows + len(run) > self._run:
                with np.errstate(all="ignore"):
                    self._total += self._part
                self._part[:], self._rows, self._has_total = 0, 0, True
            self._rows += len(run)
            yield run

    def _add_dense(self, block: np.ndarray, weight: float) -> None:
        x, run, spare = self._x, self._run, np.empty_like(self._part)
        height = max(_LEAST_ROWS, 4 * x.shape[1], _BLAS_SLAB_BYTES // max(1, block[0].nbytes))
        for top in range(0, len(block), height):
            slab = block[top : top + height]
            image = slab[:, :run] @ x[:run]
            for left in range(run, len(x), run):
                image += slab[:, left : left + run] @ x[left : left + run]
            if weight != 1:
                image *= weight
            self._part += np.matmul(slab.T, image.conj(), out=spare)

    def result(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            total: np.ndarray = self._total + self._part if self._has_total else self._part
        return from_packets(total, self._count) if self._in_packets else total.conj()
