"""The public functions for products."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from gcepc_storage.opening import open_matrix

from .cluster.record import Record
from .coding.scheme import Scheme
from .display.progress import watching
from .jobs.factors import Factors, factors_of
from .jobs.options import Options, Path
from .jobs.product.dry_run import plan_product
from .jobs.product.output import compute_product
from .jobs.query import check_query
from .jobs.verify.mismatch import mismatch
from .planning.plan import Plan
from .product import Product
from .report import Report

if TYPE_CHECKING:
    from distributed import Client


def crossprod(
    a: Any,
    b: Any = None,
    *,
    metric: str = "dot",
    top_k: int | None = None,
    threshold: float | None = None,
    diagonal: bool = True,
    dtype: Any = None,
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
    tiles: tuple[int, int] | None = None,
    workers: int | None = None,
    min_workers: int | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Product:
    """Compute ``a.T @ b``, with no conjugate; or ``a.T @ a`` without `b`.

    Parameters
    ----------
    a, b : path, URL, array, Matrix or Product
        Anything that `open_matrix` takes. The product is sparse if both are.
    metric : {"dot", "cosine", "jaccard", "covariance", "correlation"}
        What entry (i, j) says of column i of `a` and column j of `b`. Jaccard's is of the sets of
        their non-zero positions. The last two are as NumPy's `cov` and `corrcoef`, and are dense
        unless there is a selection.
    top_k : int, optional
        Keep only the k largest of each row, by signed value, with ties to the lowest column.
    threshold : float, optional
        Keep only values of at least this.
    diagonal : bool
        With False, drop the entries (i, i). This and the last two give a sparse answer without
        zeros or NaN, and what they do not keep is never written.
    dtype : numpy.dtype, optional
        Of the answer. By default int64 for integers, NumPy's promotion for other operands, and
        float64 for a metric. An entry that does not fit is an error.
    out : path or URL, optional
        Where to store the product. If an interrupted call left tiles there, only the missing
        ones are computed. The suffixes .parquet, .csv, .tsv, .h5ad, .npy, .npz and .mtx choose
        those formats. By default, a temporary store that goes with the returned object.
    client : distributed.Client, optional
        By default the current client, or else a local cluster that lasts for the call. A small
        job then runs on threads in this process.
    scheme : Scheme, optional
        By default the planner chooses.
    stragglers : int, optional
        How many workers may stall for ever without any time-out being needed. Default 1, or 0
        on a cluster of one. With `scheme`, the least that it must tolerate.
    rtol : float, optional
        Every entry is within rtol·‖a_i‖·‖b_j‖ of the truth, plus the rounding of its dtype.
        Default 1e-10. Integer and boolean operands give the exact product, as int64.
    memory : int or str, optional
        The most that a worker process may take, such as "2GB". By default 70% of the workers'
        limit.
    overwrite : bool
        Replace a matrix at `out`, once the new one is complete.
    share_workers : bool
        Let one Dask worker play several of the scheme's workers. The report gives the
        tolerance that is left.
    progress : bool, optional
        Show progress. By default, in a notebook and on a terminal, once the work takes long.
    to : str, optional
        The format of `out`, as for `convert`. Only our own, "gcepc", resumes.
    tiles : (int, int), optional
        The grid of output tiles, the paper's m and n. By default the planner chooses.
    workers : int, optional
        Start a local cluster of this size for the call, instead of using a client.
    min_workers : int, optional
        Wait until the client's cluster has this many workers. An adaptive one is asked for them.
    storage_options : dict, optional
        For fsspec, where the operands, `out` or the scratch folder are URLs.

    Returns
    -------
    Product

    Raises
    ------
    InputError, StoreError
        For bad arguments, and for files and stores that are missing, damaged or in the way.
    AccuracyError, BudgetError
        If `rtol` or `memory` cannot be met.
    ClusterError
        If no worker is left, or a task fails on every try.

    Examples
    --------
    >>> crossprod("ratings.mtx.gz", out="gram.zarr").to_scipy()  # doctest: +SKIP
    """
    return _product(a, b, False, Options.among(locals()))


def matmul(
    a: Any,
    b: Any,
    *,
    metric: str = "dot",
    top_k: int | None = None,
    threshold: float | None = None,
    diagonal: bool = True,
    dtype: Any = None,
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
    tiles: tuple[int, int] | None = None,
    workers: int | None = None,
    min_workers: int | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Product:
    """Compute ``a @ b``. The arguments are those of `crossprod`, with a_i a row of `a`."""
    return _product(a, b, True, Options.among(locals()))


def _factors(a: Any, b: Any, matmul: bool, options: Options) -> Factors:
    factors = factors_of(a, b, matmul, options.storage_options)
    check_query(options.requirements.query, factors)
    return factors


def _product(a: Any, b: Any, matmul: bool, options: Options) -> Product:
    factors = _factors(a, b, matmul, options)
    with watching(options.progress) as watcher:
        record = Record(watcher)
        matrix, ran = compute_product(factors, options, record)
    report = Report.of(record, ran, factors.distinct, matrix)
    return Product(matrix, report, (not factors.a.vector, not factors.b.vector))


def plan(
    a: Any,
    b: Any = None,
    *,
    matmul: bool = False,
    metric: str = "dot",
    top_k: int | None = None,
    threshold: float | None = None,
    diagonal: bool = True,
    dtype: Any = None,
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
    tiles: tuple[int, int] | None = None,
    workers: int | None = None,
    min_workers: int | None = None,
    threads: int | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Plan:
    """The `Plan` that `crossprod` would run. It starts no cluster, and writes nothing.

    Operands whose statistics are not stored are read through once. The arguments are those of
    `crossprod`, and these:

    Parameters
    ----------
    matmul : bool
        Plan ``a @ b`` instead.
    workers, threads : int, optional
        With `memory`, describe a cluster that need not be running: so many workers, of so many
        threads each.
    """
    options = Options.among(locals())
    factors = _factors(a, b, matmul, options)
    with watching(progress) as watcher:
        made = plan_product(factors, options, threads, Record(watcher))

    def run(**changes: Any) -> Product:
        elsewhere = {"client": None, "workers": None} if {"client", "workers"} & {*changes} else {}
        changed = dataclasses.replace(
            options, **{"rtol": options.requirements.rtol, **elsewhere, **changes}
        )
        return _product(factors.a, factors.b, matmul, changed.checked())

    return dataclasses.replace(made, _run=run)


def verify(
    a: Any,
    b: Any,
    c: Any,
    *,
    matmul: bool = False,
    metric: str = "dot",
    top_k: int | None = None,
    threshold: float | None = None,
    diagonal: bool = True,
    dtype: Any = None,
    rtol: float | None = None,
    client: Client | None = None,
    progress: bool | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> bool:
    """Whether `c` is ``a.T @ b``, by a randomised check that streams through the three.

    Integer products are checked exactly. In others, an entry is caught once it is off by
    16·√n·rtol·‖a_i‖·‖b_j‖, where `c` has n columns, beyond the rounding of its dtype. A store
    with a missing or damaged tile is not the product. Memory grows with the sides of `c` only.

    Of a selection, every kept entry is computed again, so a wrong or surplus one is always caught.
    An entry that is missing is caught only if its row is among those that are computed in full:
    all, up to 16 million cells, and beyond that a random sample of that size.

    Parameters
    ----------
    a, b, c
        Anything that `open_matrix` takes. `b` may be None, for ``a.T @ a``.
    matmul : bool
        Check against ``a @ b`` instead.
    client : distributed.Client, optional
        By default the current client. Without any, the check runs in this process.
    metric, top_k, threshold, diagonal, dtype, rtol, progress, storage_options
        As for `crossprod`.
    """
    return not find_mismatch(a, b, c, matmul, Options.among(locals()))


def find_mismatch(a: Any, b: Any, c: Any, matmul: bool, options: Options) -> str | None:
    """`verify`, with the reason that the command prints."""
    factors = _factors(a, b, matmul, options)
    product = open_matrix(c, storage_options=options.storage_options)
    with watching(options.progress) as watcher:
        return mismatch(factors, product, options, Record(watcher))
