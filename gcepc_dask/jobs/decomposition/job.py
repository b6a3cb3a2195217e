"""One decomposition from start to finish: measure, standardise, solve, score and publish."""

from __future__ import annotations

import dataclasses
import hashlib

import numpy as np
import scipy.linalg

from gcepc_storage.errors import AccuracyError
from gcepc_storage.formats.watch import Watch
from gcepc_storage.matrices.in_memory import DenseInMemory
from gcepc_storage.matrices.matrix import Matrix
from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.store.copying import write_tiles
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.store.transaction import Transaction

from ...kernels.scaling import ldexp
from ...kernels.statistics import Statistics
from ...planning.workload import Requirements
from ...stages.copying import copied
from ...stages.profiling import profiled
from ...stages.projecting import projected
from ...stages.statistics import COLUMN_BYTES, gathered_statistics
from ...stages.workers import this_thread
from ...worker.projection_tasks import Projection
from ..empty_lines import check_empty_lines
from ..factors import Factors
from ..product.resume import check_unchanged, evidence_of, identity
from ..resolving import WorkersResolver, is_lazy
from ..session import Session
from .checkpoint import Checkpoint
from .eigenpairs import LEAST_ROUNDING, Eigenpairs
from .request import Request, check_finite
from .solving import Route, Solver
from .standardising import Standardisation
from .tall import Tall

# No singular value above this part of the matrix's norm is called zero.
_ZERO = 2e-13


@dataclasses.dataclass(frozen=True)
class Found:
    """`Decomposition` and its report describe the fields."""

    singular_values: np.ndarray
    explained_variance: np.ndarray
    explained_variance_ratio: np.ndarray
    components: np.ndarray
    scores: Matrix
    standardisation: Standardisation
    residuals: np.ndarray
    resolution: float
    rank: int | None
    passes: int
    route: Route
    tolerance: int


def decompose(
    session: Session,
    source: Matrix,
    request: Request,
    requirements: Requirements,
    transaction: Transaction,
    resumable: bool,
) -> Found:
    """Write the scores to the transaction's store. A `resumable` one keeps each pass."""
    watch, scratch = Watch(source), transaction.scratch
    resolver = WorkersResolver(session, scratch)
    matrix, passes = _readable(resolver, source, scratch)
    check_finite(matrix, "a")
    check_empty_lines(
        Factors(source, source), Factors(matrix, matrix).workload(), COLUMN_BYTES * matrix.shape[1]
    )
    checkpoint = _checkpoint(transaction, watch, matrix, request) if resumable else None
    statistics = gathered_statistics(session.workers, matrix)
    standard = Standardisation.of(statistics, matrix, request.centre, request.scale)
    tall = Tall.of(resolver, matrix, standard, request.centre)
    pairs, route = Solver(session, tall, request, requirements, scratch).solve(checkpoint)
    pairs = pairs.settled(request.k, request.seed)
    _check_reached(pairs, request.tol)
    finish = _of_wide if tall.is_turned else _of_tall
    components, scores, measured = finish(
        session, tall, pairs.vectors, standard.unit, request.tol, transaction
    )
    check_unchanged([watch], transaction, "it was being decomposed")
    # The scores' norms have the small values to far more digits than the squares have.
    values = np.sort(measured.norms.to_floats())[::-1].copy()
    spread = ldexp(measured.spread, 2 * (measured.exponent - int(np.log2(standard.unit))))
    height = matrix.shape[0]
    with np.errstate(all="ignore"):
        variances = spread / (height - request.centre) * standard.unit * standard.unit
    residuals, resolution, rank = _accuracy(pairs, values / standard.unit, request.tol)
    scores.labels = source.labels[0], None
    return Found(
        singular_values=values,
        explained_variance=variances,
        explained_variance_ratio=spread / (standard.variance or np.inf),
        components=components,
        scores=transaction.finish(scores),
        standardisation=standard,
        residuals=residuals,
        resolution=resolution * standard.unit,
        rank=rank,
        # With those for the statistics and for the scores.
        passes=passes + tall.passes + route.passes + 2,
        route=route,
        tolerance=session.driver.stragglers,
    )


def _readable(
    resolver: WorkersResolver, source: Matrix, scratch: TileFolder
) -> tuple[Windowed, int]:
    """The operand where the workers read it quickly, with its profile; and the passes it took."""
    workers, matrix = resolver.session.workers, resolver.operand(source)
    if (is_lazy(source) or matrix.slow_to_read) and not matrix.column_major:
        # It is read several times, and its steps or its decompression would be done each time.
        return copied(workers, [matrix], scratch)[0], 1
    return profiled(workers, matrix), matrix is not source or not matrix.known_profile


def _checkpoint(
    transaction: Transaction, watch: Watch, staged: Matrix, request: Request
) -> Checkpoint:
    """A basis is of the matrix alone, so a run with another `tol` can go on from it."""
    what = "decomposition", identity(watch, staged), dataclasses.replace(request, tol=0)
    recipe = hashlib.sha256(repr(what).encode()).hexdigest()
    return Checkpoint(transaction, recipe, evidence_of([watch]))


def _of_tall(
    session: Session,
    tall: Tall,
    vectors: np.ndarray,
    unit: float,
    tol: float,
    transaction: Transaction,
) -> tuple[np.ndarray, StoredMatrix, Statistics]:
    """The components, the scores and their statistics, from the right singular vectors."""
    vectors = vectors * _signs(vectors, tol)
    projection = _projection(tall, vectors, unit, transaction.scratch)
    scores, measured = projected(session.workers, tall.matrix, projection, transaction.folder)
    return np.ascontiguousarray(vectors.T), scores, measured


def _of_wide(
    session: Session,
    tall: Tall,
    vectors: np.ndarray,
    unit: float,
    tol: float,
    transaction: Transaction,
) -> tuple[np.ndarray, StoredMatrix, Statistics]:
    """The same, from the left ones."""
    projection = _projection(tall, vectors, 1.0, transaction.scratch)
    images = projected(session.workers, tall.matrix, projection, transaction.scratch)[0]
    # Dividing by the singular values would fail for those that are 0.
    right, triangle = scipy.linalg.qr(images.to_numpy(), overwrite_a=True, mode="economic")
    signs = _signs(right, tol)
    right *= signs
    scores = DenseInMemory(vectors * (np.diag(triangle) * signs * unit))
    measured = gathered_statistics(this_thread(session.driver.record), scores)
    return np.ascontiguousarray(right.T), write_tiles(scores, transaction.folder), measured


def _projection(tall: Tall, vectors: np.ndarray, unit: float, scratch: TileFolder) -> Projection:
    weighted = tall.weighted(vectors)
    return Projection(write_tiles(DenseInMemory(weighted), scratch), tall.mean @ weighted, unit)


def _signs(vectors: np.ndarray, tol: float) -> np.ndarray:
    """As in scikit-learn, each column's largest entry is positive; of near equals, the first."""
    sizes = np.abs(vectors)
    leading = np.argmax(sizes >= sizes.max(axis=0) * (1 - min(1e-6, 100 * tol)), axis=0)
    return np.where(vectors[leading, np.arange(len(leading))] < 0, -1.0, 1.0)


def _check_reached(pairs: Eigenpairs, tol: float) -> None:
    error, largest = max(pairs.errors[0], pairs.rounding), pairs.values[0]
    if largest > pairs.rounding and error > tol * largest:
        raise AccuracyError(
            f"tol={tol:g} cannot be met: on this matrix, rounding leaves even the first component "
            f"a residual of {error / largest:.1e}. Raise tol."
        )


def _accuracy(
    pairs: Eigenpairs, values: np.ndarray, tol: float
) -> tuple[np.ndarray, float, int | None]:
    """The residuals, the least singular value that can reach `tol`, and the rank if it is below k.

    Rounding leaks rounding/σ of a component with the singular value σ into the scores of one
    with none. Values that are no more than that are zeros, and have converged. But a leak that is
    far above the matrix's own rounding could hide true values, so those count as unresolved.
    """
    errors = np.maximum(pairs.errors, pairs.rounding)
    resolved = values[errors <= tol * values**2]
    leak = 8 * errors.max(where=values**2 * tol < errors, initial=0)
    norm = (pairs.rounding / LEAST_ROUNDING) ** 0.5
    is_zero = values <= min(leak / resolved[-1] if resolved.any() else leak**0.5, _ZERO * norm)
    with np.errstate(all="ignore"):
        residuals = np.where(is_zero, 0, errors / values**2)
    rank = int(np.count_nonzero(~is_zero)) if is_zero.any() else None
    return residuals, (pairs.rounding / tol) ** 0.5, rank
