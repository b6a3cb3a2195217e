"""`svd` and `pca`, and what they return."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from gcepc_storage.errors import GcepcError
from gcepc_storage.matrices.matrix import Matrix
from gcepc_storage.opening import open_matrix

from .cluster.record import Record
from .coding.scheme import Scheme
from .display import decomposition as display
from .display.html import html_table
from .display.progress import watching
from .display.summaries import Summary
from .display.text import text_table
from .jobs.decomposition.figures import DecompositionFigures
from .jobs.decomposition.job import Found
from .jobs.decomposition.output import compute_decomposition
from .jobs.decomposition.request import Request
from .jobs.decomposition.transforming import scores_of
from .jobs.options import Options, Path

if TYPE_CHECKING:
    from distributed import Client


class DecompositionReport(DecompositionFigures):
    """How a decomposition was found, and how exact it is.

    Attributes
    ----------
    method, reason : str
        "eigh" of the whole Gram matrix, or "Lanczos" on the Gram operator; and why.
    tol : float
    residuals : numpy.ndarray
        For each component v, ‖G·v − σ²·v‖/σ², where G is the Gram matrix. It is 0 beyond the rank.
    history : list of float
        The worst of them after each pass of Lanczos, once the basis had k vectors.
    resolution : float
        The least singular value that squaring lets reach `tol`.
    rank : int or None
        Of the matrix, if it is below k.
    passes, passes_resumed : int
        How often this run read the matrix, and the passes that it took over from an earlier one.
    block, restarts, basis_bytes : int
        The vectors in a pass, how often the basis was cut down, and its most in this process.
    scheme : Scheme
    share_bytes : int
    streamed : bool
        Whether the shares were read from the store for each pass.
    seconds, tolerance, stragglers, silences, workers, worker_names
        As in a product's report.
    """

    def __repr__(self) -> str:
        return text_table(display.of_report(self))

    def _repr_html_(self) -> str:
        return html_table(display.of_report(self))


class Decomposition:
    """The k leading components of a matrix. `svd` and `pca` return one.

    The matrix, less its mean and scaled if that was asked for, is close to ``scores @ components``.
    A notebook shows its scree plot, and up to 2,000 rows on the first two components.

    Attributes
    ----------
    singular_values : numpy.ndarray
        From the largest down.
    explained_variance, explained_variance_ratio : numpy.ndarray
        As in scikit-learn's ``PCA``, or for `svd` its ``TruncatedSVD``.
    mean : numpy.ndarray
        What was taken off each column: zeros, for `svd`.
    components : numpy.ndarray
        k × columns, with orthonormal rows. The largest entry of each is positive.
    scores : Matrix
        rows × k, with the rows' labels. Without `out`, its temporary store goes with it.
    passes : int
        How often the matrix was read.
    report : DecompositionReport
        The method and why it was chosen, the residuals, and the workers.
    """

    def __init__(
        self, source: Matrix, request: Request, found: Found, report: DecompositionReport
    ) -> None:
        self._name, self._shape, self._names = request.name, source.shape, source.labels[1]
        if self._names:
            # Read now, since the source may be gone before they are needed.
            _ = self._names.arrow
        self._standardisation = found.standardisation
        self.singular_values, self.components = found.singular_values, found.components
        self.explained_variance = found.explained_variance
        self.explained_variance_ratio = found.explained_variance_ratio
        self.mean = found.standardisation.original_mean.copy()
        self.scores, self.passes, self.report = found.scores, found.passes, report

    def transform(
        self,
        b: Any,
        *,
        client: Client | None = None,
        progress: bool | None = None,
        scratch: Path | None = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> Matrix:
        """The scores of the rows of `b`, which are centred and scaled as the matrix was.

        `b` is anything that `open_matrix` takes, and a vector is one row. Where both name their
        columns they meet by name, and those that only `b` has are left out. The result is in a
        temporary store that goes with it.
        """
        options = Options.among(locals())
        source = open_matrix(b, storage_options=storage_options)
        with watching(progress) as watcher:
            model = self.components, self._names, self._standardisation
            return scores_of(source, *model, options, Record(watcher))

    def _summary(self) -> Summary:
        figures = self.singular_values, self.explained_variance_ratio
        own = display.of_decomposition(self._name, self._shape, *figures, self.scores)
        run = display.of_report(self.report)
        kept = [row for row in run.rows if row[0] in ("passes", "residuals")]
        return own._replace(rows=[*own.rows, ("computed by", run.headline), *kept])

    def __repr__(self) -> str:
        return text_table(self._summary())

    def _repr_html_(self) -> str:
        plots = display.scree_plot(self.explained_variance_ratio)
        # The scores' file may have been moved since.
        with contextlib.suppress(GcepcError):
            plots += display.scatter_plot(self.scores)
        return html_table(self._summary(), plots)


def svd(
    a: Any,
    k: int,
    *,
    tol: float = 1e-8,
    seed: int = 0,
    out: Path | None = None,
    client: Client | None = None,
    scheme: Scheme | None = None,
    stragglers: int | None = None,
    rtol: float | None = None,
    memory: int | str | None = None,
    overwrite: bool = False,
    share_workers: bool = False,
    progress: bool | None = None,
    to: str | None = None,
    workers: int | None = None,
    min_workers: int | None = None,
    scratch: Path | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Decomposition:
    """The k largest singular values of `a`, with their vectors.

    The other arguments are those of `crossprod`.

    Parameters
    ----------
    a : path, URL, array, Matrix or Product
        Anything real that `open_matrix` takes, lazy matrices too.
    k : int
        From 1 to the length of the shorter side.
    tol : float
        Each component v has ‖aᵀa·v − σ²·v‖ ≤ tol·σ², and its error is about that residual over
        the relative gap to the next value.
    seed : int
        Of the first vectors. It settles the components of a repeated value, so a seed gives the
        same answer, to `tol`, whichever workers stall.
    out : path or URL, optional
        Where to store the scores. A table has a line for each row, with its name first. An .h5ad
        file gets ``obsm["X_pca"]``, ``varm["PCs"]``, ``uns["pca"]`` and the names, but no ``X``,
        and `overwrite` replaces it only if nothing was added to it. An interrupted call goes on
        from its last pass.
    scheme : Scheme, optional
        For the shares of the Gram operator, which is then used even for a small matrix.
    memory : int or str, optional
        The most that a worker may take. Lanczos's basis may take as much in this process, or half
        of the free memory if that is less; but at least 4·k vectors of the shorter side.

    Returns
    -------
    Decomposition

    Raises
    ------
    AccuracyError
        If the worst residual does not halve in 200 passes, or rounding keeps even the first
        component from `tol`.
    BudgetError
        If the least basis does not fit this machine.
    InputError
        For a complex matrix, NaN or infinity.

    Notes
    -----
    The method squares the singular values, so no residual gets below 10⁻¹⁵·(σ₁/σ)². At the default
    `tol` that touches values under about 3·10⁻⁴·σ₁, and a warning says how many they are. Below
    3·10⁻⁸·σ₁ no digit is left; SciPy's ``svds`` on ``encode(a)`` keeps more. Values beyond the rank
    come out as zeros, to rounding, with no warning. A repeated value is found as often as it
    occurs.

    Examples
    --------
    >>> gcepc.svd(np.diag([1.0, 3.0, 2.0]), 2).singular_values.round(6).tolist()
    [3.0, 2.0]
    """
    options = Options.among(locals())
    source = open_matrix(a, storage_options=storage_options)
    return _decomposition(source, Request.checked(source, k, tol, seed, False, False), options)


def pca(
    a: Any,
    k: int,
    *,
    scale: bool = False,
    tol: float = 1e-8,
    seed: int = 0,
    out: Path | None = None,
    client: Client | None = None,
    scheme: Scheme | None = None,
    stragglers: int | None = None,
    rtol: float | None = None,
    memory: int | str | None = None,
    overwrite: bool = False,
    share_workers: bool = False,
    progress: bool | None = None,
    to: str | None = None,
    workers: int | None = None,
    min_workers: int | None = None,
    scratch: Path | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Decomposition:
    """The k principal components of the rows of `a`: `svd`, once each column's mean is taken off.

    A sparse matrix stays sparse. The arguments are those of `svd`, and this:

    Parameters
    ----------
    scale : bool
        Also bring each column to the variance 1, over n − 1. A constant column stays at 0.
    """
    options = Options.among(locals())
    source = open_matrix(a, storage_options=storage_options)
    return _decomposition(source, Request.checked(source, k, tol, seed, True, scale), options)


def _decomposition(source: Matrix, request: Request, options: Options) -> Decomposition:
    with watching(options.progress) as watcher:
        record = Record(watcher)
        found = compute_decomposition(source, request, options, record)
    if len(rough := np.flatnonzero(found.residuals > request.tol)):
        warnings.warn(
            f"{len(rough):,} of the {request.k:,} components, from number {rough[0] + 1:,} on, "
            f"have residuals above tol={request.tol:g}, up to {found.residuals.max():.1e}. The "
            f"method squares the singular values, and those below {found.resolution:.1e} lose "
            f"digits beside the largest, {found.singular_values[0]:.1e}. Lower k, raise tol, "
            "bring the columns to like sizes, or use scipy.sparse.linalg.svds on gcepc.encode(a).",
            stacklevel=3,
        )
    return Decomposition(source, request, found, DecompositionReport.of(found, request, record))
