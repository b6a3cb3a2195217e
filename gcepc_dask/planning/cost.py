"""The work of tasks that read a panel of each operand. Methods say where theirs differs."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from ..coding.scheme import mixes
from ..kernels.rules import BLAS_DENSITY
from . import rates
from .memory import Memory
from .reading import Reading, reading, retiling_seconds
from .tiling import Tiling, filled

FAN_IN = 16
"""The most responses that one task sums, unless a single round has more."""


class Cost:
    """Seconds of one core for the whole product on a healthy cluster, by activity."""

    def __init__(self, tiling: Tiling, memory_model: type[Memory]) -> None:
        self.tiling, self.task, self.setting = tiling, tiling.task, tiling.setting
        self.workload, self.numerics = tiling.setting.workload, tiling.setting.numerics
        self.a, self.b, self._memory_model = self.workload.a, self.workload.b, memory_model

    @functools.cached_property
    def memory(self) -> Memory:
        return self._memory_model(self.task, (self.reads[0].retiled, self.reads[-1].retiled))

    @functools.cached_property
    def work(self) -> dict[str, Any]:
        return {
            "reading": self.reading(),
            "encoding": self.encoding(),
            "multiplying": self.multiplying(),
            "moving and decoding": self.moving(),
            "writing": self.writing(),
        }

    @functools.cached_property
    def reads(self) -> list[Reading]:
        """For each operand, or for the one that serves as both."""
        tiling, scheme, budget = self.tiling, self.setting.scheme, self.setting.budget
        share = tiling.computed * self.setting.responses * scheme.delta_p / scheme.k_p
        share = share * (1 - tiling.on_diagonal / 2)
        of_a, of_b = tiling.n / scheme.k_b * share, tiling.m / scheme.k_a * share
        if self.setting.mirrored:
            return [reading(self.a, tiling.m, tiling.bands, of_a + of_b, budget)]
        return [
            reading(self.a, tiling.m, tiling.bands, of_a, budget),
            reading(self.b, tiling.n, tiling.bands, of_b, budget),
        ]

    def reading(self) -> Any:
        return sum(read.seconds for read in self.reads)

    @functools.cached_property
    def preparing(self) -> Any:
        """The part of the reading that is done before the products' own tasks."""
        sides = zip((self.a, self.b), (self.tiling.m, self.tiling.n), self.reads, strict=False)
        return sum(
            np.where(read.retiled, retiling_seconds(operand, panels), 0)
            for operand, panels, read in sides
        )

    def encoding(self) -> Any:
        (a, b), each = self.task.entries_read, rates.ENCODE_ENTRY
        if mixes(self.setting.scheme):
            return self.tiling.tasks * (a * each[self.a.sparse] + b * each[self.b.sparse])
        return self.tiling.tasks * (a + b) * rates.PREPARE_ENTRY * self.numerics.scaled

    @functools.cached_property
    def multiplications(self) -> Any:
        """Of one task."""
        return self.task.products * (1 - self.tiling.on_diagonal * self.memory.dense / 2)

    @property
    def scattered_bytes(self) -> Any:
        """Of the dense rows that a sparse operand's entries reach at random."""
        return self.task.cells * self.numerics.working.itemsize

    def multiplying(self) -> Any:
        task, (a_entries, b_entries) = self.task, self.task.share_entries
        if self.a.sparse and self.b.sparse:
            arithmetic = self._sparse_arithmetic()
            reaching = a_entries * rates.LINK_ENTRY * np.where(self.memory.dense, 0.4, 1)
        elif self.a.sparse or self.b.sparse:
            entries, length = (b_entries, task.height) if self.b.sparse else (a_entries, task.width)
            far = rates.FAR_ROW + rates.FAR_BYTE * 8 * length
            each = np.where(self.scattered_bytes > rates.CACHE_BYTES, far, rates.NEAR_ROW)
            arithmetic, reaching = self.multiplications * rates.ROW_PRODUCT, entries * each
        else:
            arithmetic, reaching = self.multiplications * rates.BLAS_PRODUCT, 0
        complexity = 3 if self.numerics.working.kind == "c" else 1
        precision = 0.5 if self.setting.summation.single else 1
        return self.tiling.tasks * (arithmetic * complexity * precision + reaching)

    def _sparse_arithmetic(self) -> Any:
        a, b, products, scan = self.a, self.b, self.multiplications, self.task.cells * rates.CELL
        fill = a.entries * b.entries / max(1.0, float(a.height) ** 2 * a.width * b.width)
        scattered = products * rates.SCATTER_PRODUCT * BLAS_DENSITY / max(fill, BLAS_DENSITY)
        hashed, marked = products * rates.HASH_PRODUCT, products * 2 * rates.SCATTER_PRODUCT + scan
        return np.where(self.memory.dense, scattered + scan, np.minimum(hashed, marked))

    @property
    def tile_entries(self) -> Any:
        return self.workload.product_entries / (self.tiling.m * self.tiling.n)

    @functools.cached_property
    def response_entries(self) -> Any:
        workload, task = self.workload, self.task
        likely = task.products * workload.product_entries / (workload.products + 1)
        least = self.tile_entries / task.parts
        return np.maximum(np.minimum(filled(task.products, task.cells), likely), least)

    @functools.cached_property
    def response_bytes(self) -> Any:
        item = self.numerics.working.itemsize
        sparse = self.response_entries * (item + 4) + 8 * self.task.height
        return np.where(self.memory.dense, self.task.cells * item, sparse)

    @functools.cached_property
    def response_seconds(self) -> Any:
        """To write one, read it again and add it."""
        remote = self.a.remote or self.b.remote
        rate = 2 * rates.REMOTE_BYTE if remote else rates.WRITE_BYTE + rates.READ_BYTE
        adding = self.task.cells * rates.CELL, self.response_entries * rates.SUM_ENTRY
        return self.response_bytes * rate + np.where(self.memory.dense, *adding)

    @functools.cached_property
    def bytes_moved(self) -> Any:
        return np.where(self.tiling.direct, 0, self.tiling.tasks * self.response_bytes)

    def moving(self) -> Any:
        """Responses and spilled partial sums are written, read again and added."""
        tiling, spills = self.tiling, self.memory.spills
        again: Any = 0
        if self.workload.query.selects:
            # It cannot spill, so it halves the tile and reads the operands again.
            again = np.where(tiling.direct, 4 * spills**2 * self.reading(), 0)
            spills = np.where(tiling.direct, 0, spills)
        terms = tiling.bands * self.setting.responses
        # Beyond FAN_IN they are summed in two levels, and sparse ones hardly shrink in the first.
        growth = np.minimum(FAN_IN, self.tile_entries / np.maximum(self.response_entries, 1))
        levels = 1 + (terms > FAN_IN) * growth / FAN_IN
        moved = np.where(tiling.direct, 0, tiling.tiles * terms) * levels + tiling.tasks * spills
        return again + moved * self.response_seconds

    def writing(self) -> Any:
        workload, tiling, sparse = self.workload, self.tiling, self.workload.sparse_answer
        entries = workload.answer_entries / (tiling.m * tiling.n)
        size = entries * (self.numerics.dtype.itemsize + 4 * sparse) + 8 * self.task.height * sparse
        seconds = size * rates.WRITE_BYTE
        if workload.query.top_k and not self.setting.spans_panels:
            # Each tile has a best of its own, and those are merged.
            merging = tiling.n * entries * rates.SUM_ENTRY + rates.TASK_LATENCY
            seconds = seconds + (tiling.n > 1) * merging
        if workload.query.metric.skips_gaps:
            products = workload.products / (tiling.m * tiling.n)
            seconds = seconds + self.task.cells * rates.GAP_CELL + products * rates.GAP_PRODUCT
        passes = (self.memory.dense | (not workload.sparse)) * (sparse + 3 * self.numerics.scaled)
        return tiling.tiles * (seconds + self.task.cells * rates.CELL * passes)
