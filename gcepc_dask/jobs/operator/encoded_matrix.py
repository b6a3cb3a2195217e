"""A matrix that stays encoded on a cluster, from encoding to closing."""

from __future__ import annotations

import contextlib
import dataclasses
import threading
from collections.abc import Sequence

import numpy as np

from gcepc_storage.errors import ClusterError, InputError
from gcepc_storage.in_memory import DenseInMemory
from gcepc_storage.matrix import Matrix
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.windowed import Windowed

from ...cluster.record import Record
from ...planning.gram_layout import gram_layout
from ...planning.operator_layout import OperatorLayout, operator_layout
from ...planning.workload import Operand
from ...worker.context import seceded
from ..factors import Factors
from ..options import Options
from ..product.job import multiply, surveyed
from ..session import session, temporary_transaction
from ..statistics import Statistics
from .direction import Direction
from .encoding import Encoding
from .gram import Gram, check_gram, columns_of
from .replicas import ReplicaManager

_TENDING_SECONDS = 0.25


class EncodedMatrix:
    """Both directions, or the Gram product. Between products, a thread turns the loop."""

    def __init__(self, source: Matrix, options: Options, record: Record, gram: bool) -> None:
        self._options, requirements = options, options.requirements
        self.gram = gram
        check_gram(gram, source, requirements)
        self._lock, self._closed = threading.RLock(), threading.Event()
        self._trouble: Exception | None = None
        # The session outlives this call, and so must not be the one to secede.
        with seceded(), contextlib.ExitStack() as stack:
            transaction = stack.enter_context(temporary_transaction(options.storage_options))
            self._run = run = stack.enter_context(
                session(options.placement, requirements, record, [source], transaction.location)
            )
            run.driver.log_decodes = False
            self.tolerance = run.driver.stragglers
            scratch = transaction.scratch
            factors, statistics = surveyed(
                run, Factors(source, source), requirements.query, scratch
            )
            matrix = self._matrix = factors.a
            assert isinstance(matrix, Windowed)
            # A temporary product's files last only as long as something refers to it.
            self._source = source
            self._replicas = ReplicaManager(run.driver)
            stack.callback(self._replicas.close)
            self._sides = self._encode(matrix, statistics, scratch)
            self.plans = [side.plan for side in self._sides]
            self._await_shares()
            # A first product shows any fault in the shares now, and compiles the kernels.
            for side, a in zip(self._sides, (plan.operand for plan in self.plans), strict=True):
                side.multiply(np.zeros((a.width if gram else a.height, 1)))
            record.begin_stage("done")
            record.watcher = None
            self._stack = stack.pop_all()
        threading.Thread(target=self._tend, name="gcepc-operator", daemon=True).start()

    def _encode(
        self, matrix: Windowed, statistics: list[Statistics], scratch: TileFolder
    ) -> Sequence[Direction | Gram]:
        run, requirements = self._run, self._options.requirements
        a, turned = (Operand.of("a", matrix, matrix.profile(), flip) for flip in (False, True))

        def encoding(plan: OperatorLayout) -> Encoding:
            return Encoding(run.driver, self._replicas, plan, scratch)

        if not self.gram:
            plans = [operator_layout(x, run.resources, requirements) for x in (turned, a)]
            views = matrix.transposed(), matrix
            return [Direction(encoding(p), view) for p, view in zip(plans, views, strict=True)]
        table, columns, shifted = None, None, 0
        if statistics:
            table = statistics[0].table(run.driver, requirements.query.metric, mixed=False)
            columns = columns_of(matrix, table, requirements.query.metric)
            shifted = int(np.count_nonzero(columns.shift))
        plan = gram_layout(a, run.resources, requirements, shifted)
        return [Gram(encoding(plan), matrix, table, columns)]

    def _await_shares(self) -> None:
        """Until all are built, or the rest have taken far longer than the first ones did."""
        driver, record = self._run.driver, self._run.driver.record
        total = sum(self._replicas.unbuilt())
        record.begin_stage("encode", total)
        progressed = record.now()

        def enough() -> bool:
            nonlocal progressed
            left = self._replicas.unbuilt()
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
                        self._replicas.tend()
                except Exception as error:
                    self._trouble = error

    def multiply(self, x: np.ndarray, transposed: bool = False) -> np.ndarray:
        """a @ x, a.T @ x or the Gram product, for a 2-D `x`."""
        with seceded(), self._lock:
            if self._closed.is_set():
                raise InputError("The operator is closed. Encode the matrix again.")
            trouble, self._trouble = self._trouble, None
            if trouble:
                raise ClusterError(str(trouble)) from trouble
            if (product := self._sides[transposed].multiply(x)) is not None:
                return product
            if self.gram:
                return self._afresh(self._afresh(x, False).conj(), True).conj()
            return self._afresh(x, transposed)

    def _afresh(self, x: np.ndarray, transposed: bool) -> np.ndarray:
        """For what the shares cannot take, such as NaN or huge integers: an ordinary product."""
        if x.dtype.kind in "fc":
            x = x.astype(np.result_type(x, np.float64), copy=False)
        factors = Factors(self._matrix, DenseInMemory(x, "x"), flip=not transposed)
        workers = max(1, len(self._run.driver.membership.workers))
        run = dataclasses.replace(
            self._run, resources=dataclasses.replace(self._run.resources, workers=workers)
        )
        # The scheme was for the shares, and may be what cannot take these vectors.
        requirements = dataclasses.replace(
            self._options.requirements, scheme=None, stragglers=self.tolerance, share_workers=True
        )
        with temporary_transaction(self._options.storage_options) as transaction:
            return multiply(run, factors, requirements, transaction, resumable=False)[0].to_numpy()

    def close(self) -> None:
        self._closed.set()
        with self._lock:
            self._stack.close()
