"""The public functions for products."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from gcepc_storage.opening import open_matrix

from .cluster.record import Record
from .coding.scheme import Scheme
from .display.progress import watching
from .jobs.factors import Factors, factors_of, rows_against_rows
from .jobs.options import Options, Path
from .jobs.product.dry_run import plan_product
from .jobs.product.output import compute_product
from .jobs.query import check_query
from .jobs.restrictions import Restrictions, numbered_keys, opened_mask
from .jobs.verify.mismatch import mismatch
from .planning.plan import Plan
from .product import Product
from .report import Report

if TYPE_CHECKING:
    from distributed import Client

_NEIGHBORS = 10


def crossprod(
    a: Any,
    b: Any = None,
    *,
    metric: str = "dot",
    top_k: int | None = None,
    threshold: float | None = None,
    diagonal: bool = True,
    mask: Any = None,
    exclude: Any = None,
    within: Any = None,
    upper: bool = False,
    absolute: bool = False,
    shrink: float = 0,
    missing: str | None = None,
    min_periods: int = 2,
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
    compress: bool | None = None,
    tiles: tuple[int, int] | None = None,
    workers: int | None = None,
    min_workers: int | None = None,
    scratch: Path | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Product:
    """Compute ``a.T @ b``, with no conjugate; or ``a.T @ a`` without `b`.

    It compares columns. To compare rows, use `similar`.

    Parameters
    ----------
    a, b : path, URL, array, Matrix or Product
        Anything that `open_matrix` takes. The product is sparse if both are.
    metric : str
        How entry (i, j) compares column i of `a` with column j of `b`: "dot", "cosine", "jaccard"
        (or "tanimoto"), "dice", "covariance", "correlation", "spearman" or "euclidean". The last
        four are dense unless there is a selection. Complex operands take only "dot", and neither
        `top_k` nor `threshold`.
    top_k : int, optional
        Keep only the k largest of each row, by signed value, with ties to the lowest column. Of
        distances, keep the smallest.
    threshold : float, optional
        Keep only values of at least this, or distances of at most this. One that misses it only
        by rounding is kept, and stored as equal to it.
    diagonal : bool
        With False, drop the entries (i, i), or those of equal names if rows and columns have two
        lists of names.
    mask, exclude : path, URL, array, Matrix or Product, optional
        Only, or never, the pairs at which this matrix is not zero. It may be larger than memory.
        Along an axis where it and the answer both have names from tables, they meet by name, and
        a name that it lacks marks nothing. Otherwise it must have the answer's shape.
    within : sequence, or (row keys, column keys), optional
        Only the pairs with equal keys. Keys are numbers or texts, in the order of the answer's
        rows and columns, and the client holds them. A missing key equals no other.
    upper : bool
        Only the entries (i, j) with j ≥ i.
    absolute : bool
        Let `threshold` and `top_k` go by magnitude. Values keep their sign.
    shrink : float
        Added to the denominator of cosine, Jaccard and Dice, so that short vectors count less.
    missing : {"zero", "pairwise"}, optional
        Count NaN as 0; or take covariance and the correlations over the positions that both
        vectors have, as pandas does. By default a NaN spoils its vector's entries.
    min_periods : int
        With "pairwise", a pair that has fewer positions in common gives NaN.
    dtype : numpy.dtype, optional
        Of the answer. By default int64 for integers, NumPy's promotion for other operands, and
        float64 for a metric; a selection of float16 is float32. An entry that does not fit is an
        `AccuracyError`, so pass "float64" for an integer product beyond int64.
    out : path or URL, optional
        Where to store the product. If an interrupted call left tiles there, only the missing
        ones are computed. The suffixes .parquet, .csv, .tsv, .h5ad, .npy, .npz and .mtx choose
        those formats. By default, a temporary store that goes with the returned object. A dense
        answer that would not fit the free local disk is refused before it is computed. A sparse
        one, whose size is a guess, gets a warning.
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
    compress : bool, optional
        As for `convert`. By default, staged copies and the product are packed only where that
        costs no time.
    tiles : (int, int), optional
        The grid of output tiles, the paper's m and n, in multiples of the scheme's k_a and k_b.
        By default the planner chooses.
    workers : int, optional
        Start a local cluster of this size for the call, instead of using a client.
    min_workers : int, optional
        Wait until the client's cluster has this many workers. An adaptive one is asked for them.
    scratch : path or URL, optional
        A folder that every worker sees, for temporary stores. Local operands and a local `out`
        that the workers cannot see are copied through it. By default the setting gcepc.scratch.
    storage_options : dict, optional
        For fsspec, where the operands, `out` or `scratch` are URLs.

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
    >>> gcepc.crossprod(np.array([[1, 2], [0, 3]])).to_numpy().tolist()
    [[1, 2], [2, 13]]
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
    mask: Any = None,
    exclude: Any = None,
    within: Any = None,
    upper: bool = False,
    absolute: bool = False,
    shrink: float = 0,
    missing: str | None = None,
    min_periods: int = 2,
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
    compress: bool | None = None,
    tiles: tuple[int, int] | None = None,
    workers: int | None = None,
    min_workers: int | None = None,
    scratch: Path | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Product:
    """Compute ``a @ b``. The arguments are those of `crossprod`, with a_i a row of `a`."""
    return _product(a, b, True, Options.among(locals()))


def similar(
    a: Any,
    b: Any = None,
    *,
    metric: str = "cosine",
    top_k: int | None = None,
    threshold: float | None = None,
    diagonal: bool | None = None,
    mask: Any = None,
    exclude: Any = None,
    within: Any = None,
    upper: bool = False,
    absolute: bool = False,
    shrink: float = 0,
    missing: str | None = None,
    min_periods: int = 2,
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
    compress: bool | None = None,
    tiles: tuple[int, int] | None = None,
    workers: int | None = None,
    min_workers: int | None = None,
    scratch: Path | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Product:
    """Compare each row of `a` with the rows of `b`, or without `b` with the other rows of `a`.

    With neither `top_k` nor `threshold`, `top_k` is 10. A row is its own neighbour only with
    ``diagonal=True``, or if there is a `b`. The other arguments are those of `crossprod`.

    Examples
    --------
    >>> points = np.array([[0.0], [1.0], [5.0]])
    >>> distances, indices = gcepc.similar(points, metric="euclidean", top_k=1).to_neighbors()
    >>> indices.tolist()
    [[1], [0], [1]]
    """
    if top_k is None and threshold is None:
        top_k = _NEIGHBORS
    if diagonal is None:
        diagonal = b is not None
    options = Options.among(locals())
    return _product(*rows_against_rows(a, b, storage_options), True, options)


def _factors(a: Any, b: Any, matmul: bool, options: Options) -> Factors:
    factors = factors_of(a, b, matmul, options.storage_options)
    check_query(options.requirements.query, factors)
    shape, labels = factors.shape, factors.labels
    mask, exclude = (
        None
        if source is None
        else opened_mask(name, source, shape, labels, options.storage_options)
        for name, source in (("mask", options.mask), ("exclude", options.exclude))
    )
    keys = None if options.within is None else numbered_keys(options.within, shape, labels)
    return dataclasses.replace(factors, restrictions=Restrictions(mask, exclude, keys))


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
    mask: Any = None,
    exclude: Any = None,
    within: Any = None,
    upper: bool = False,
    absolute: bool = False,
    shrink: float = 0,
    missing: str | None = None,
    min_periods: int = 2,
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
    compress: bool | None = None,
    tiles: tuple[int, int] | None = None,
    workers: int | None = None,
    min_workers: int | None = None,
    threads: int | None = None,
    scratch: Path | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Plan:
    """The `Plan` that `crossprod` would run. It starts no cluster, and writes no answer.

    It needs each operand's counts of entries. A store that `convert` wrote holds them, and any
    other operand is read through on every call. The answer's size is estimated from a sample of
    the real columns, which takes a pass. The arguments are those of `crossprod`, and these:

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
    mask: Any = None,
    exclude: Any = None,
    within: Any = None,
    upper: bool = False,
    absolute: bool = False,
    shrink: float = 0,
    missing: str | None = None,
    min_periods: int = 2,
    dtype: Any = None,
    rtol: float | None = None,
    client: Client | None = None,
    progress: bool | None = None,
    scratch: Path | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> bool:
    """Whether `c` is ``a.T @ b``, by comparing c·x with aᵀ(b·x) for random x.

    Integer products are checked exactly. In others, an entry is caught once it is off by
    16·√n·rtol·‖a_i‖·‖b_j‖, where `c` has n columns, beyond the rounding of its dtype. A store
    with a missing or damaged tile is not the product. Entries that depend on NaN or infinity are
    not judged. It takes one pass over the three, or two for a metric or a close call.

    Of a selection, every kept entry is computed again, so a wrong or surplus one is always caught.
    An entry that is missing is caught only if its row is among those that are computed in full:
    all, up to 16 million cells, and beyond that a random sample of that size.

    The arguments are those of `crossprod`, and these:

    Parameters
    ----------
    a, b, c
        Anything that `open_matrix` takes. `b` may be None, for ``a.T @ a``.
    matmul : bool
        Check against ``a @ b`` instead.
    client : distributed.Client, optional
        By default the current client. The check runs in this process if there is none, or if its
        vectors, about 40 bytes for each row and column of `c`, exceed a worker's budget.
    """
    return not find_mismatch(a, b, c, matmul, Options.among(locals()))


def find_mismatch(a: Any, b: Any, c: Any, matmul: bool, options: Options) -> str | None:
    """`verify`, with the reason that the command prints."""
    factors = _factors(a, b, matmul, options)
    product = open_matrix(c, storage_options=options.storage_options)
    with watching(options.progress) as watcher:
        return mismatch(factors, product, options, Record(watcher))
