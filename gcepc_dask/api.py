"""The public functions."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import weakref
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from distributed import Client

from gcepc_storage.claim import Claim, check_output
from gcepc_storage.convert import check_target, convert, output_format
from gcepc_storage.errors import InputError
from gcepc_storage.location import Location
from gcepc_storage.matrix import Matrix, Windowed
from gcepc_storage.opening import open_matrix

from .arguments import demands_of, factors_of, placement_of
from .coding.scheme import Scheme, whole_number
from .display.progress import watching
from .planning.plan import Plan, plan_of
from .planning.planner import rank
from .planning.workload import Demands
from .product import Product
from .report import report_of
from .runtime import prepare
from .runtime.job import Factors, multiply
from .runtime.local import local_resources
from .runtime.record import Record
from .runtime.session import Placement, session, temporary_location
from .runtime.verification import objection

if TYPE_CHECKING:
    from .operator import Operator

Path = str | os.PathLike[str]


def crossprod(
    a: Any,
    b: Any = None,
    *,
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
    storage_options: Mapping[str, Any] | None = None,
) -> Product:
    """Compute ``a.T @ b``, with no conjugate; or ``a.T @ a`` without `b`.

    Parameters
    ----------
    a, b : path, URL, array, Matrix or Product
        Anything that `open_matrix` takes. The product is sparse if both are.
    out : path or URL, optional
        Where to store the product. If an interrupted call left tiles there, only the missing
        ones are computed. The suffixes .mtx, .mtx.gz, .mtx.bz2 and .npz choose those formats.
        By default, a temporary store that goes with the returned object.
    client : distributed.Client, optional
        By default the current client, or else a local cluster that lasts for the call.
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
    to : {"gcepc", "csr-zarr", "dense-zarr", "mtx", "npz"}, optional
        The format of `out`, as for `convert`. Only our own, "gcepc", resumes.
    tiles : (int, int), optional
        The grid of output tiles, the paper's m and n. By default the planner chooses.
    workers : int, optional
        Start a local cluster of this size for the call, instead of using a client.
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
    demands = demands_of(scheme, stragglers, rtol, share_workers, tiles)
    placement = placement_of(client, workers, memory)
    factors = factors_of(a, b, False, storage_options)
    return _run(factors, demands, placement, out, to, overwrite, progress, storage_options)


def matmul(
    a: Any,
    b: Any,
    *,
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
    storage_options: Mapping[str, Any] | None = None,
) -> Product:
    """Compute ``a @ b``. The arguments are those of `crossprod`, with a_i a row of `a`."""
    demands = demands_of(scheme, stragglers, rtol, share_workers, tiles)
    placement = placement_of(client, workers, memory)
    factors = factors_of(a, b, True, storage_options)
    return _run(factors, demands, placement, out, to, overwrite, progress, storage_options)


def _run(
    factors: Factors,
    demands: Demands,
    placement: Placement,
    out: Path | None,
    to: str | None,
    overwrite: bool,
    progress: bool | None,
    storage_options: Mapping[str, Any] | None,
) -> Product:
    inputs = [matrix.location for matrix in factors.distinct if matrix.location]
    target = None if out is None else Location(out, storage_options)
    if to is not None and target is None:
        raise InputError(f"to={to!r} names the format of out, so it needs out.")
    kind = output_format(target, to) if target else "gcepc"
    if target and kind != "gcepc":
        check_target(target, kind, overwrite, inputs)
    with contextlib.ExitStack() as cleanup, watching(progress) as watcher:
        if target and kind == "gcepc":
            location = target
        else:
            location = temporary_location(storage_options, beside=target)
        record = Record(watcher)
        with Claim(location, overwrite or location is not target, inputs) as claim:
            if location is not target:
                cleanup.callback(location.remove)
            with session(placement, demands, record, factors.distinct, location) as run:
                matrix: Matrix
                matrix, ran = multiply(run, factors, demands, claim, resumable=location is target)
        if target is None:
            matrix.owner = _Temporary(cleanup.pop_all().close)
        elif location is not target:
            record.begin_stage("converting")
            matrix = convert(
                matrix, target.url, to=kind, overwrite=overwrite, storage_options=storage_options
            )
        record.begin_stage("done")
    return Product(matrix, report_of(record, ran), (not factors.a.vector, not factors.b.vector))


class _Temporary:
    """Calls `remove` when the last reference to it goes, or at exit."""

    def __init__(self, remove: Callable[[], None]) -> None:
        weakref.finalize(self, remove)


def plan(
    a: Any,
    b: Any = None,
    *,
    matmul: bool = False,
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
    demands = demands_of(scheme, stragglers, rtol, share_workers, tiles)
    placement = placement_of(client, workers, memory)
    factors = factors_of(a, b, matmul, storage_options)
    if out is not None and output_format(target := Location(out, storage_options), to) == "gcepc":
        check_output(target, overwrite, [x.location for x in factors.distinct if x.location])
    measured = factors.distinct
    if placement.client:
        with (
            watching(progress) as watcher,
            session(placement, demands, Record(watcher), measured) as run,
        ):
            resources = run.resources
            for i, matrix in enumerate(measured):
                if isinstance(matrix, Windowed) and matrix.shared:
                    measured[i] = prepare.profiled(run.driver, matrix, run.budget)
    else:
        resources = local_resources(demands, placement.workers, placement.memory)
    if threads is not None:
        resources = dataclasses.replace(resources, threads=whole_number("threads", threads, 1))
    tolerance = demands.stragglers_on(resources.workers)
    ranked = rank(Factors(measured[0], measured[-1], factors.flip).workload(), resources, demands)
    given = {
        "out": out,
        "to": to,
        "client": client,
        "scheme": scheme,
        "stragglers": stragglers,
        "rtol": demands.rtol,
        "memory": memory,
        "overwrite": overwrite,
        "share_workers": share_workers,
        "progress": progress,
        "tiles": tiles,
        "workers": workers,
        "storage_options": storage_options,
    }

    def run_it(**changes: Any) -> Product:
        replaced = (
            {"client": None, "workers": None} if changes.keys() & {"client", "workers"} else {}
        )
        return _PRODUCTS[matmul](factors.a, factors.b, **(given | replaced | changes))

    return dataclasses.replace(plan_of(ranked, resources, tolerance, bool(scheme)), _run=run_it)


_PRODUCTS: dict[bool, Callable[..., Product]] = {False: crossprod, True: matmul}


def verify(
    a: Any,
    b: Any,
    c: Any,
    *,
    matmul: bool = False,
    rtol: float | None = None,
    client: Client | None = None,
    progress: bool | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> bool:
    """Whether `c` is ``a.T @ b``, by a randomised check that streams through the three.

    Integer products are checked exactly. In others, an entry is caught once it is off by
    16·√n·rtol·‖a_i‖·‖b_j‖, where `c` has n columns, beyond the rounding of its dtype. A store
    with a missing or damaged tile is not the product. Memory grows with the sides of `c` only.

    Parameters
    ----------
    a, b, c
        Anything that `open_matrix` takes. `b` may be None, for ``a.T @ a``.
    matmul : bool
        Check against ``a @ b`` instead.
    client : distributed.Client, optional
        By default the current client. Without any, the check runs in this process.
    rtol, progress, storage_options
        As for `crossprod`.
    """
    return not objection_to(a, b, c, matmul, rtol, client, progress, storage_options)


def objection_to(
    a: Any,
    b: Any,
    c: Any,
    matmul: bool,
    rtol: float | None,
    client: Client | None,
    progress: bool | None,
    storage_options: Mapping[str, Any] | None,
) -> str | None:
    """`verify`, with the reason that the command prints."""
    demands = demands_of(None, None, rtol, share_workers=True)
    placement = placement_of(client, None, None)
    factors = factors_of(a, b, matmul, storage_options)
    product = open_matrix(c, storage_options=storage_options)
    with watching(progress) as watcher:
        return objection(factors, product, demands, placement, Record(watcher), storage_options)


def encode(
    a: Any,
    *,
    client: Client | None = None,
    scheme: Scheme | None = None,
    stragglers: int | None = None,
    rtol: float | None = None,
    memory: int | str | None = None,
    share_workers: bool = False,
    progress: bool | None = None,
    workers: int | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Operator:
    """Encode `a` onto the workers once, for many products with vectors.

    The arguments are those of `crossprod`. A cluster that this call starts lasts until the
    operator is closed.

    Returns
    -------
    Operator
        A `scipy.sparse.linalg.LinearOperator`, and a context manager.

    Examples
    --------
    >>> with encode("counts.h5ad", client=client) as op:  # doctest: +SKIP
    ...     u, s, vt = scipy.sparse.linalg.svds(op, k=10)
    """
    from .operator import Operator
    from .runtime.resident import Resident

    demands = demands_of(scheme, stragglers, rtol, share_workers)
    placement = placement_of(client, workers, memory)
    matrix = open_matrix(a, storage_options=storage_options)
    with watching(progress) as watcher:
        return Operator(Resident(matrix, demands, placement, watcher, storage_options))
