"""A matrix that stays encoded on a cluster, from encoding to closing."""

from __future__ import annotations

import contextlib
import dataclasses
import threading
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from gcepc_storage.errors import ClusterError, InputError
from gcepc_storage.matrix import Matrix, Windowed
from gcepc_storage.memory import DenseInMemory

from ..planning.resident import reside
from ..planning.workload import Demands, Operand
from .direction import Direction
from .job import Factors, multiply, readable
from .record import Record
from .session import Placement, session, temporary_claim
from .sites import Housing

_TENDING_SECONDS = 0.25


class Resident:
    """Both directions of a matrix. Between products, a thread keeps the loop turning."""

    def __init__(
        self,
        source: Matrix,
        demands: Demands,
        placement: Placement,
        watcher: Callable[[Record], None] | None,
        storage_options: Mapping[str, Any] | None,
    ) -> None:
        self._demands, self._storage_options = demands, storage_options
        self._lock, self._closed = threading.RLock(), threading.Event()
        self._trouble: Exception | None = None
        record = Record(watcher)
        with contextlib.ExitStack() as stack:
            claim = stack.enter_context(temporary_claim(storage_options))
            self._run = run = stack.enter_context(
                session(placement, demands, record, [source], claim.location)
            )
            run.driver.log_decodes = False
            self.tolerance = run.driver.stragglers
            matrix = self._matrix = readable(run, Factors(source, source), claim.scratch).a
            assert isinstance(matrix, Windowed)
            # A temporary product's files last only as long as something refers to it.
            self._source = source
            operands = (Operand.of("a", matrix, matrix.profile(), flip) for flip in (True, False))
            plans = [reside(operand, run.resources, demands) for operand in operands]
            self._housing = Housing(run.driver)
            stack.callback(self._housing.close)
            self.directions = [
                Direction(run.driver, self._housing, view, plan, claim.scratch)
                for view, plan in zip((matrix.transposed(), matrix), plans, strict=True)
            ]
            self._await_shares()
            # A first product shows any fault in the shares now, and compiles the kernels.
            for direction in self.directions:
                direction.multiply(np.zeros((direction.plan.operand.height, 1)))
            record.begin_stage("done")
            record.watcher = None
            self._stack = stack.pop_all()
        threading.Thread(target=self._tend, name="gcepc-operator", daemon=True).start()

    def _await_shares(self) -> None:
        """Until all are built, or the rest have taken far longer than the first ones did."""
        driver, record = self._run.driver, self._run.driver.record
        total = sum(self._housing.unbuilt())
        record.begin_stage("encode", total)
        progressed = record.now()

        def enough() -> bool:
            nonlocal progressed
            left = self._housing.unbuilt()
            if total - sum(left) > record.steps_done:
                record.steps_done, progressed = total - sum(left), record.now()
            spent, idle = progressed - record.stage_began, record.now() - progressed
            if max(left, default=0) <= self.tolerance:
                return not any(left) or idle > min(1.0, spent)
            return bool(record.steps_done) and idle > driver.machine.patience + 3 * spent

        driver.run_until(enough, every=0.02)

    def _tend(self) -> None:
        while not self._closed.wait(_TENDING_SECONDS):
            with self._lock:
                try:
                    if not self._closed.is_set():
                        self._run.driver.turn(0)
                        self._housing.tend()
                except Exception as error:
                    self._trouble = error

    def multiply(self, x: np.ndarray, transposed: bool) -> np.ndarray:
        """a @ x, or a.T @ x, for a 2-D `x`."""
        with self._lock:
            if self._closed.is_set():
                raise InputError("The operator is closed. Encode the matrix again.")
            trouble, self._trouble = self._trouble, None
            if trouble:
                raise ClusterError(str(trouble)) from trouble
            product = self.directions[transposed].multiply(x)
            return self._afresh(x, transposed) if product is None else product

    def _afresh(self, x: np.ndarray, transposed: bool) -> np.ndarray:
        """For what the shares cannot take, such as NaN or huge integers: an ordinary product."""
        factors = Factors(self._matrix, DenseInMemory(x, "x"), flip=not transposed)
        workers = max(1, len(self._run.driver.members))
        run = dataclasses.replace(
            self._run, resources=dataclasses.replace(self._run.resources, workers=workers)
        )
        demands = dataclasses.replace(self._demands, share_workers=True)
        with temporary_claim(self._storage_options) as claim:
            return multiply(run, factors, demands, claim, resumable=False)[0].to_numpy()

    def close(self) -> None:
        self._closed.set()
        with self._lock:
            self._stack.close()
