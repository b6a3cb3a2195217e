"""One set of shares, on the workers or in the store, and the rounds that multiply it by vectors."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from dask.delayed import Delayed

from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.memory import blocks
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.views.transposed import Transposed

from ...cluster.nodes import node
from ...cluster.round import PRODUCTS, Attempt, Round
from ...coding.code import code_of
from ...coding.decoder import Accuracy, Decoding
from ...metrics.table import ColumnTable
from ...planning.operator.form import OperatorLayout
from ...planning.summation import Summation
from ...stages.retiling import retile
from ...worker.operator_tasks import store_share
from ...worker.shares import Share, shares_of
from ...worker.slabs import Arithmetic
from ..session import Session
from .replicas import ReplicaManager, ShareSet

Work = Callable[[ShareSet, range, int], Callable[..., np.ndarray]]
"""For some of the vectors and a slot, the function that takes the slot's shares."""


def arithmetic_of(plan: OperatorLayout) -> Arithmetic:
    budget, numerics = plan.budget, plan.numerics
    return Arithmetic(
        numerics.working, numerics.finite, Summation(plan.run), budget.blas_threads, budget.slab
    )


class Encoding:
    """The shares of `plan`, which it starts to build: of `matrix`, as `table` prepares it."""

    def __init__(
        self,
        session: Session,
        replicas: ReplicaManager,
        scratch: TileFolder,
        plan: OperatorLayout,
        matrix: Windowed,
        table: ColumnTable | None,
    ) -> None:
        self.driver, self.plan, self.scratch = session.driver, plan, scratch
        self.code, self.arithmetic = code_of(plan.scheme), arithmetic_of(plan)
        self._replicas = replicas
        # A whole panel of a transpose is a band of rows of what is stored, and is cheap to read.
        by_panels = isinstance(matrix, Transposed) and not (plan.streamed or plan.gram)
        if matrix.column_major and not by_panels:
            matrix = retile(session.workers, matrix, plan.panels, scratch)
        self._share_sets = self._shares_of(table.prepared(matrix) if table else matrix)
        is_stored = isinstance(matrix, StoredMatrix) and not (table or self.code.mixes)
        self.reads_matrix = not (plan.streamed and plan.gram and is_stored)
        """Whether shares are built. Bands of our own store are streamed from where they are."""
        if not plan.streamed:
            self._replicas.add(self._share_sets, self.arithmetic)
        elif self.reads_matrix:
            self._store()

    def _shares_of(self, matrix: Windowed) -> list[ShareSet]:
        plan, k_a, slots = self.plan, self.plan.scheme.k_a, range(self.plan.scheme.workers)
        groups = (plan.panels[first : first + k_a] for first in range(0, len(plan.panels), k_a))
        # The coefficients of "b" lack the gradient code's weight, which aᴴa must have only once.
        side: Literal["a", "b"] = "b" if plan.gram else "a"
        return [
            ShareSet(
                band, panels, [shares_of(self.code, i, side, matrix, band, panels) for i in slots]
            )
            for panels in groups
            for band in plan.bands
            if band and any(panels)
        ]

    def _store(self) -> None:
        """Replace each share's recipe by the share itself, written to the store once."""
        distinct = self.plan.scheme.workers if self.code.mixes else self.plan.scheme.group_size
        recipes = [
            shares for share_set in self._share_sets for shares in share_set.shares[:distinct]
        ]
        places = [(shares, i) for shares in recipes for i in range(len(shares))]
        work = [
            functools.partial(store_share, number, shares[i], self.arithmetic, self.scratch)
            for number, (shares, i) in enumerate(places)
        ]

        def take(result: tuple[int, Share]) -> None:
            shares, i = places[result[0]]
            shares[i] = result[1]

        self.driver.map("encode", work, take, 10 * self.plan.seconds)
        for share_set in self._share_sets:
            share_set.shares = [
                share_set.shares[slot % distinct] for slot in range(len(share_set.shares))
            ]

    def multiply(
        self, count: int, dtype: Any, accuracy: Accuracy, work: Work
    ) -> tuple[np.ndarray, float]:
        """The decoded sum of the responses for `count` vectors, and the noise in it."""
        plan = self.plan
        total, noises = np.zeros((plan.operand.width, count), dtype), [0.0]

        def task(share_set: ShareSet, cols: range, attempt: Attempt) -> Delayed:
            slot = attempt.slot
            multiply = work(share_set, cols, slot)
            if plan.streamed:
                return node(PRODUCTS, functools.partial(multiply, *share_set.shares[slot]))
            return node(PRODUCTS, multiply, *self._replicas.inputs(share_set, slot, attempt.worker))

        def add(share_set: ShareSet, cols: range, decoding: Decoding, found: list[Any]) -> None:
            noises.append(decoding.noise)
            parts = blocks.split(cols, plan.scheme.k_b)
            boxes = ((panel, part) for panel in share_set.panels for part in parts)
            with np.errstate(all="ignore"):
                if self.code.mixes:
                    decoded = list(np.tensordot(decoding.weights, found, 1))
                else:
                    decoded = [functools.reduce(np.add, found)]
                for (rows, part), block in zip(boxes, decoded, strict=True):
                    target = total[blocks.as_slice(rows), blocks.as_slice(part)]
                    target += block[: len(rows), : len(part)]

        self._replicas.tend()
        self.driver.run(
            Round(
                PRODUCTS,
                self.code,
                accuracy,
                plan.seconds * (1 + len(cols) / 8),
                task=functools.partial(task, share_set, cols),
                done=functools.partial(add, share_set, cols),
                homes=None if plan.streamed else share_set.homes,
                brief=True,
            )
            for cols in blocks.steps(range(count), plan.vectors)
            for share_set in self._share_sets
        )
        return total, max(noises)
