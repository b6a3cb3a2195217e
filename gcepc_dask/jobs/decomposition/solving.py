"""The leading eigenpairs of a Gram matrix: by forming it, or by Lanczos on the Gram operator."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator

import numpy as np

from gcepc_storage.errors import AccuracyError, BudgetError
from gcepc_storage.memory import free_memory, pages
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.transaction import Transaction

from ...coding.scheme import Scheme
from ...methods import METHODS
from ...planning.decomposition import KrylovPlan, eigh_seconds, gram_fits, krylov_plan
from ...planning.operator.gram import GramForm
from ...planning.operator.planner import operator_layout
from ...planning.planner import Planner
from ...planning.workload import Operand, Requirements
from ...query import Query
from ...worker.context import blas_threads
from ...worker.operator_tasks import gram_product, keep_share
from ...worker.shares import Share
from ..factors import Factors
from ..operator.encoding import Encoding, arithmetic_of
from ..operator.gram import Gram
from ..operator.replicas import ReplicaManager
from ..product.job import multiply
from ..session import Session
from .checkpoint import Checkpoint
from .eigenpairs import Eigenpairs, of_whole_matrix
from .lanczos import Basis, Lanczos
from .request import Request
from .tall import Tall

# A search whose worst residual has not halved in so many passes is given up.
_PATIENCE = 200
# Noise crowds the singular values, and how much of it there is shows only as the passes go on.
_DOUBT = 2
_IN_DOUBLE = Query(dtype=np.dtype(np.float64))


@dataclasses.dataclass(frozen=True)
class Route:
    """How the eigenpairs were found. `DecompositionReport` describes the fields."""

    method: str
    reason: str
    scheme: Scheme
    passes: int
    passes_resumed: int = 0
    restarts: int = 0
    block: int = 0
    basis_bytes: int = 0
    share_bytes: int = 0
    streamed: bool = False
    history: list[float] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(frozen=True)
class _Shares:
    """The matrix, where the passes find it."""

    sums: Callable[[np.ndarray], np.ndarray]
    """Its Gram matrix times a block of vectors."""
    scheme: Scheme
    nbytes: int
    streamed: bool = False
    passes: int = 1
    """That it took to put it there."""
    reason: str = ""


@dataclasses.dataclass(frozen=True)
class Solver:
    session: Session
    tall: Tall
    request: Request
    requirements: Requirements
    scratch: TileFolder

    def solve(self, checkpoint: Checkpoint | None) -> tuple[Eigenpairs, Route]:
        size, resources = self.tall.matrix.shape[1], self.session.resources
        free = free_memory.free_bytes()
        # This process is allowed what a worker is.
        room = min(resources.memory, free // 2)
        gram = f"the Gram matrix of the {'rows' if self.tall.is_turned else 'columns'}"
        gram += f", {size:,} × {size:,},"
        fits = gram_fits(size, room) and not self.requirements.scheme
        try:
            plan = self._krylov_plan(room, free)
        except (BudgetError, AccuracyError):
            if not fits:
                raise
            return self._by_eigh(f"Only {gram} fits the memory and the accuracy.")
        if self.requirements.scheme:
            return self._by_lanczos(plan, checkpoint, "The scheme is for the Gram operator.")
        if not fits:
            return self._by_lanczos(plan, checkpoint, f"Forming {gram} takes too much memory.")
        seconds = eigh_seconds(size)
        if seconds < _DOUBT * plan.seconds:
            seconds += self._product_seconds()
        reason = (
            f"By the model, forming {gram} and solving it takes at least {seconds:.2g} s, and "
            f"{plan.passes} passes with blocks of {plan.width} take {plan.seconds:.2g} s; "
            f"close singular values may need {_DOUBT:g} times as many."
        )
        if seconds <= _DOUBT * plan.seconds:
            return self._by_eigh(reason)
        return self._by_lanczos(plan, checkpoint, reason)

    def _krylov_plan(self, room: int, free: int) -> KrylovPlan:
        matrix, resources = self.tall.matrix, self.session.resources
        form = GramForm(Operand.of("a", matrix, matrix.profile()), resources, self.requirements)
        lanes = resources.workers * form.budget.lanes
        return krylov_plan(operator_layout(form), self.request.k, lanes, room, free)

    @property
    def _product(self) -> tuple[Factors, Requirements]:
        factors = Factors(self.tall.matrix, self.tall.matrix)
        return factors, dataclasses.replace(self.requirements, query=_IN_DOUBLE)

    def _product_seconds(self) -> float:
        factors, requirements = self._product
        workload, methods = factors.workload(_IN_DOUBLE), [*METHODS.values()]
        return Planner(workload, self.session.resources, requirements, methods).rank()[0].seconds

    def _by_eigh(self, reason: str) -> tuple[Eigenpairs, Route]:
        record = self.session.driver.record
        with Transaction(self.scratch.location / "gram") as transaction:
            sums, plan = multiply(self.session, *self._product, transaction, resumable=False)
        record.tiles = record.tiles_done = 0
        record.begin_stage("finding eigenvectors")
        gram = self.tall.gram(sums.to_numpy())
        pairs = of_whole_matrix(gram, self.request.k, self.tall.cancelled)
        return pairs, Route("eigh", reason, plan.scheme, passes=1)

    def _by_lanczos(
        self, plan: KrylovPlan, checkpoint: Checkpoint | None, reason: str
    ) -> tuple[Eigenpairs, Route]:
        request, basis = self.request, Basis.empty(plan.capacity, plan.layout.operand.width)
        # BLAS's idle threads spin, and would take the cores from workers on this machine.
        with self._shares(plan) as shares, blas_threads(1), pages.reusing():
            times = functools.partial(self.tall.gram_times, shares.sums)
            search = Lanczos(
                times, basis, request.k, request.tol, request.seed, self.tall.cancelled
            )
            if not (checkpoint and checkpoint.load(basis)):
                search.begin(plan.width)
            resumed = basis.passes
            pairs, history = self._converge(search, checkpoint)
        return pairs, Route(
            "Lanczos",
            reason + shares.reason,
            shares.scheme,
            passes=basis.passes - resumed + shares.passes,
            passes_resumed=resumed,
            restarts=basis.restarts,
            block=plan.width,
            basis_bytes=basis.vectors.nbytes,
            share_bytes=shares.nbytes,
            streamed=shares.streamed,
            history=history,
        )

    @contextlib.contextmanager
    def _shares(self, plan: KrylovPlan) -> Iterator[_Shares]:
        session, layout, matrix = self.session, plan.layout, self.tall.matrix
        asks_for_workers = self.requirements.scheme or self.requirements.stragglers
        if plan.vectors_outweigh_matrix and not asks_for_workers:
            arithmetic = arithmetic_of(layout)
            held = keep_share(Share.window(matrix), arithmetic)
            yield _Shares(
                lambda x: gram_product(arithmetic, x, [1.0], held),
                Scheme(),
                held.most_bytes(),
                reason=" The matrix is smaller than the vectors that a pass would send, so the "
                "passes run in this process.",
            )
            return
        session.driver.log_decodes = False
        with contextlib.closing(ReplicaManager(session.driver)) as replicas:
            encoding = Encoding(session, replicas, self.scratch, layout, matrix, None)
            replicas.await_shares()
            sums = functools.partial(Gram(encoding, None).of_shares, accuracy=layout.accuracy)
            yield _Shares(
                sums, layout.scheme, layout.nbytes, layout.streamed, int(encoding.reads_matrix)
            )

    def _converge(
        self, search: Lanczos, checkpoint: Checkpoint | None
    ) -> tuple[Eigenpairs, list[float]]:
        """Returns the worst residual after each pass too."""
        record, k, tol = self.session.driver.record, self.request.k, self.request.tol
        history: list[float] = []
        while True:
            done, worst = int((search.residuals <= tol).sum()), search.residuals.max()
            state = f", {done} of {k} converged, residual {worst:.0e}" if worst < np.inf else ""
            record.begin_stage(f"pass {search.basis.passes + 1}{state}")
            pairs = search.step()
            if (worst := float(search.residuals.max())) < np.inf:
                history.append(worst)
            if pairs:
                return pairs, history
            if checkpoint:
                checkpoint.save(search.basis)
            # A residual within tol is no record to beat: the search began again after it.
            earlier = [x for x in history[:-_PATIENCE] if x > tol]
            if earlier and min(history[-_PATIENCE:]) > min(earlier) / 2:
                raise AccuracyError(
                    f"tol={tol:g} was not reached: after {search.basis.passes:,} passes, {done} of "
                    f"the {k} components have converged, and the worst residual stays near "
                    f"{worst:.1e}. Their singular values lie very close to the next ones. Raise "
                    "tol, or raise k or memory, which widen the basis."
                )
