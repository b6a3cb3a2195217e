"""One direction of an operator: its shares, and the coded rounds that multiply them by vectors."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np
from dask.delayed import Delayed

from gcepc_storage import blocks
from gcepc_storage.errors import AccuracyError
from gcepc_storage.in_memory import DenseInMemory
from gcepc_storage.matrix import Windowed
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix

from ...cluster.driver import Driver
from ...cluster.nodes import node
from ...cluster.round import PRODUCTS, Attempt, Round
from ...coding.code import code_of
from ...coding.decoder import Decoding, minimal_decoding
from ...kernels.scaling import Norms, restore
from ...planning.numerics import numerics_for
from ...planning.operator_layout import OperatorLayout
from ...planning.workload import Operand
from ...worker import tasks
from ...worker.shares import Held, Share, read_norms, shares_of
from ...worker.tasks import Arithmetic
from .. import prepare
from .replicas import ReplicaManager, ShareSet


class Direction:
    """Computes `matrix`ᵀ·x. Creating it starts to build the shares."""

    def __init__(
        self,
        driver: Driver,
        replicas: ReplicaManager,
        matrix: Windowed,
        plan: OperatorLayout,
        scratch: TileFolder,
    ) -> None:
        self._driver, self._replicas, self.plan = driver, replicas, plan
        self._code, budget, k_a = code_of(plan.scheme), plan.budget, plan.scheme.k_a
        numerics = plan.numerics
        self._how = Arithmetic(
            numerics.working, numerics.finite, plan.run, budget.slab, 0, budget.blas_threads
        )
        mirrored = isinstance(matrix, StoredMatrix) and matrix.column_major
        if mirrored or (matrix.column_major and plan.streamed):
            matrix = prepare.retile(driver, matrix, plan.panels, scratch, budget)
        norms = (
            prepare.norms(driver, matrix, plan.panels, scratch, budget)
            if self._code.mixes
            else None
        )
        self._norms = norms and read_norms(norms, matrix.whole[1])
        slots = range(plan.scheme.workers)
        groups = (plan.panels[first : first + k_a] for first in range(0, len(plan.panels), k_a))
        self._share_sets = [
            ShareSet(
                band,
                panels,
                [shares_of(self._code, i, "a", matrix, band, panels, norms) for i in slots],
            )
            for panels in groups
            for band in plan.bands
            if band and any(panels)
        ]
        if plan.streamed:
            self._store(scratch)
        else:
            replicas.add(self._share_sets, self._how)

    def _store(self, scratch: TileFolder) -> None:
        """Replace each share's recipe by the share itself, written to the store once."""
        distinct = self.plan.scheme.workers if self._code.mixes else self.plan.scheme.group_size
        recipes = [
            shares for share_set in self._share_sets for shares in share_set.shares[:distinct]
        ]
        places = [(shares, i) for shares in recipes for i in range(len(shares))]
        work = [
            functools.partial(_numbered, number, shares[i], self._how, scratch)
            for number, (shares, i) in enumerate(places)
        ]

        def take(result: tuple[int, StoredMatrix]) -> None:
            shares, i = places[result[0]]
            shares[i] = Share.window(result[1])

        self._driver.map("encode", work, take, 10 * self.plan.seconds)
        for share_set in self._share_sets:
            share_set.shares = [
                share_set.shares[slot % distinct] for slot in range(len(share_set.shares))
            ]

    def multiply(self, x: np.ndarray) -> np.ndarray | None:
        """The product, for a 2-D `x`; None if these shares cannot give it within the contract."""
        plan, mixes = self.plan, self._code.mixes
        source = DenseInMemory(x, "x")
        try:
            operand = Operand.of("x", source, source.measure())
            numerics = numerics_for(plan.operand, operand, mixes, plan.accuracy.rtol)
        except AccuracyError:
            return None
        accuracy = dataclasses.replace(plan.accuracy, rtol=min(numerics.rtol, plan.accuracy.rtol))
        split = x.dtype.kind == "c" and plan.operand.dtype.kind != "c"
        plain = (numerics.scaled, numerics.finite) == (mixes, self._how.finite)
        plain &= numerics.working.kind != "i"
        if not (plain and minimal_decoding(self._code, accuracy)) or (
            split and not numerics.finite
        ):
            return None
        # Real shares take the real and imaginary parts as vectors of their own.
        x = np.ascontiguousarray(x, numerics.working)
        x = x.view(np.float64) if split else x
        across = Norms.of(x) if mixes else None
        scaled = across.divide(x) if across else x
        total, noises = np.zeros((plan.operand.width, x.shape[1]), x.dtype), [0.0]

        def add(
            share_set: ShareSet, parts: list[range], decoding: Decoding, found: list[np.ndarray]
        ) -> None:
            noises.append(decoding.noise)
            with np.errstate(all="ignore"):
                decoded = (
                    np.tensordot(decoding.weights, found, 1) if mixes else [np.sum(found, axis=0)]
                )
                boxes = ((panel, part) for panel in share_set.panels for part in parts)
                for (rows, cols), block in zip(boxes, decoded, strict=True):
                    target = total[blocks.as_slice(rows), blocks.as_slice(cols)]
                    target += block[: len(rows), : len(cols)]

        self._replicas.tend()
        vectors = DenseInMemory(scaled)
        self._driver.run(
            Round(
                PRODUCTS,
                self._code,
                accuracy,
                plan.seconds * (1 + len(cols) / 8),
                task=functools.partial(self._task, share_set, vectors, parts),
                done=functools.partial(add, share_set, parts),
                homes=None if plan.streamed else share_set.homes,
                brief=not plan.streamed,
            )
            for cols in blocks.steps(range(x.shape[1]), plan.vectors)
            for parts in [blocks.split(cols, plan.scheme.k_b)]
            for share_set in self._share_sets
        )
        if self._norms and across:
            total = restore(total, self._norms, across, max(noises), numerics.dtype)
        total = total.view(np.complex128) if split else total
        return total.astype(np.int64) if numerics.exact else total

    def _task(
        self, share_set: ShareSet, x: Windowed, parts: list[range], attempt: Attempt
    ) -> Delayed:
        recipes = shares_of(self._code, attempt.slot, "b", x, share_set.band, parts, None)
        vectors = [Held(np.ascontiguousarray(r.read(range(r.shape[0])))) for r in recipes]
        multiply = functools.partial(tasks.product_array, self._how, vectors)
        if self.plan.streamed:
            return node(PRODUCTS, functools.partial(multiply, *share_set.shares[attempt.slot]))
        return node(
            PRODUCTS, multiply, *self._replicas.inputs(share_set, attempt.slot, attempt.worker)
        )


def _numbered(
    number: int, share: Share, how: Arithmetic, folder: TileFolder
) -> tuple[int, StoredMatrix]:
    return number, tasks.store_share(share, how, folder)
