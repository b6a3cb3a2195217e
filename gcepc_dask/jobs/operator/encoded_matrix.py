"""A matrix that stays encoded on a cluster, from encoding to closing."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Sequence

import numpy as np

from gcepc_storage.errors import ClusterError, InputError
from gcepc_storage.formats.watch import Watch
from gcepc_storage.matrices.in_memory import DenseInMemory
from gcepc_storage.matrices.matrix import Matrix
from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.store.folder import TileFolder

from ...cluster.record import Record
from ...coding.scheme import mixes
from ...metrics.table import ColumnTable
from ...planning.operator.gram import GramForm
from ...planning.operator.plain import PlainForm
from ...planning.operator.planner import operator_layout
from ...planning.workload import Operand
from ...stages.statistics import stored_statistics
from ...worker.context import seceded
from ..factors import Factors
from ..options import Options
from ..product.job import multiply
from ..session import open_session
from ..survey import Survey
from .direction import Direction
from .encoding import Encoding
from .gram import Gram, check_gram, refuse_flaws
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
        self._changed = False
        # The session outlives this call, and so must not be the one to secede.
        with seceded(), contextlib.ExitStack() as stack:
            transaction = stack.enter_context(options.placement.scratch.transaction())
            self._session = session = stack.enter_context(
                open_session(
                    options.placement, requirements, record, [source], transaction.location
                )
            )
            session.driver.log_decodes = False
            self.tolerance = session.driver.stragglers
            scratch = transaction.scratch
            self._watch = Watch(source)
            if session.in_place(source) and not self._watch.sample.conclusive:
                # Nothing would tell that it has changed, so shares are built from a copy.
                source = source.replace(shared=False)
            vectors = requirements.query.metric.operand(source)
            survey = Survey(session, Factors(vectors, vectors), requirements.query, scratch)
            self._matrix = survey.factors.a
            # A temporary product's files last only as long as something refers to it.
            self._source, self._reads_source = source, any(map(session.in_place, source.leaves()))
            self._replicas = ReplicaManager(session.driver)
            stack.callback(self._replicas.close)
            self._sides = self._encode(survey, scratch)
            self.plans = [side.plan for side in self._sides]
            self._replicas.await_shares()
            # A first product shows any fault in the shares now, and compiles the kernels.
            for side, a in zip(self._sides, (plan.operand for plan in self.plans), strict=True):
                side.multiply(np.zeros((a.width if gram else a.height, 1)))
            self._replicas.vouch(lambda: None)
            self._watch.check("it was being encoded")
            record.begin_stage("done")
            record.watcher = None
            self._stack = stack.pop_all()
        threading.Thread(target=self._tend, name="gcepc-operator", daemon=True).start()

    def _encode(self, survey: Survey, scratch: TileFolder) -> Sequence[Direction | Gram]:
        matrix, cluster = (
            survey.factors.sides[0],
            (self._session.resources, self._options.requirements),
        )
        metric = self._options.requirements.query.metric
        encoding = functools.partial(Encoding, self._session, self._replicas, scratch)
        a, turned = (Operand.of("a", matrix, matrix.profile(), flip) for flip in (False, True))

        def direction(operand: Operand, view: Windowed) -> Direction:
            plan = operator_layout(PlainForm(operand, *cluster))
            if not mixes(plan.scheme):
                return Direction(encoding(plan, view, None), None)
            statistics = stored_statistics(self._session.workers, view, scratch)
            table = ColumnTable(metric, statistics.table, view.shape[0], mixed=True)
            return Direction(encoding(plan, view, table), table.read(view.whole[1]).norms)

        if not self.gram:
            return [direction(turned, matrix.transposed()), direction(a, matrix)]
        if metric.is_the_sum:
            return [Gram(encoding(operator_layout(GramForm(a, *cluster)), matrix, None), None)]
        refuse_flaws(matrix, metric.name)
        table = survey.tables(mixed=False)[0]
        columns = table.read(matrix.whole[1])
        plan = operator_layout(GramForm(a, *cluster, shifted=len(columns.filled)))
        return [Gram(encoding(plan, matrix, table), columns)]

    def _tend(self) -> None:
        while not self._closed.wait(_TENDING_SECONDS):
            with self._lock:
                try:
                    if not self._closed.is_set():
                        self._session.driver.turn(0)
                        self._replicas.tend()
                        # The products that take such shares raise this error.
                        with contextlib.suppress(InputError):
                            self._replicas.vouch(self._check_source)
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
            height = self._matrix.shape[0 if transposed else 1]
            # The compiled loops check no bounds.
            if x.ndim != 2 or len(x) != height:
                raise InputError(
                    f"x has the shape {x.shape}, and the operator takes vectors of {height:,}."
                )
            try:
                return self._product(x, transposed)
            finally:
                if self._replicas.doubted:
                    self._replicas.vouch(self._check_source)

    def _product(self, x: np.ndarray, transposed: bool) -> np.ndarray:
        if (product := self._sides[transposed].multiply(x)) is not None:
            return product
        try:
            if self.gram:
                return self._afresh(self._afresh(x, False).conj(), True).conj()
            return self._afresh(x, transposed)
        finally:
            self._check_source()

    def _check_source(self) -> None:
        """Shares are rebuilt from the source, which must still be the matrix that was encoded."""
        self._changed = self._changed or (self._reads_source and self._watch.changed())
        if self._changed:
            raise InputError(
                f"{self._source.location or 'The matrix'} has changed since it was encoded, and "
                "the operator had to read it again. Encode it anew, and leave it as it is until "
                "that operator is closed."
            )

    def _afresh(self, x: np.ndarray, transposed: bool) -> np.ndarray:
        """For what the shares cannot take, such as NaN or huge integers: an ordinary product."""
        if x.dtype.kind in "fc":
            x = x.astype(np.result_type(x, np.float64), copy=False)
        factors = Factors(self._matrix, DenseInMemory(x, "x"), flip=not transposed)
        workers = max(1, len(self._session.driver.membership.workers))
        session = dataclasses.replace(
            self._session, resources=dataclasses.replace(self._session.resources, workers=workers)
        )
        # The scheme was for the shares, and may be what cannot take these vectors.
        requirements = dataclasses.replace(
            self._options.requirements, scheme=None, stragglers=self.tolerance, share_workers=True
        )
        with session.scratch.transaction() as transaction:
            return multiply(session, factors, requirements, transaction, resumable=False)[
                0
            ].to_numpy()

    def close(self) -> None:
        self._closed.set()
        with self._lock:
            self._stack.close()
