"""Where a product is computed, and how it gets to `out`."""

from __future__ import annotations

import contextlib
import weakref
from collections.abc import Callable

from gcepc_storage.convert import convert
from gcepc_storage.errors import GcepcError, InputError
from gcepc_storage.export.target import check_target, output_format
from gcepc_storage.location import Location
from gcepc_storage.matrix import Matrix
from gcepc_storage.opening import open_matrix
from gcepc_storage.store.manifest import WORK
from gcepc_storage.store.transaction import Transaction

from ...cluster.record import Record
from ...planning.plan import Plan
from ..factors import Factors
from ..options import Options
from ..session import session, temporary_location
from .job import multiply


def compute_product(factors: Factors, options: Options, record: Record) -> tuple[Matrix, Plan]:
    """The product at `options.out`, or in a temporary store that goes with the matrix."""
    inputs, requirements, overwrite = factors.locations, options.requirements, options.overwrite
    target = None if options.out is None else Location(options.out, options.storage_options)
    if options.to is not None and target is None:
        raise InputError(f"to={options.to!r} names the format of out, so it needs out.")
    kind = output_format(target, options.to) if target else "gcepc"
    if target and kind != "gcepc":
        check_target(target, kind, overwrite, inputs)
    with contextlib.ExitStack() as cleanup:
        if target and kind == "gcepc":
            location = target
        else:
            location = temporary_location(options.storage_options, beside=target)
        with Transaction(location, overwrite or location is not target, inputs) as transaction:
            if target is None:
                cleanup.callback(location.remove)
            with session(
                options.placement, requirements, record, factors.distinct, location
            ) as run:
                matrix: Matrix
                matrix, ran = multiply(run, factors, requirements, transaction, location is target)
        if target is None:
            matrix.owner = _Temporary(cleanup.pop_all().close)
        elif location is not target:
            cleanup.callback(_remove_unless_taken, location, matrix)
            record.begin_stage("converting")
            reach = options.storage_options
            matrix = convert(
                matrix, target.url, to=kind, overwrite=overwrite, storage_options=reach
            )
        record.begin_stage("done")
    return matrix, ran


def _remove_unless_taken(location: Location, matrix: Matrix) -> None:
    """Every job that writes one file has this name for its store, and a later one may be there."""
    with contextlib.suppress(GcepcError):
        found = open_matrix(location.url, storage_options=location.storage_options)
        if found.fingerprint() == matrix.fingerprint() and not (location / WORK).children():
            location.remove()


class _Temporary:
    """Calls `remove` when the last reference to it goes, or at exit."""

    def __init__(self, remove: Callable[[], None]) -> None:
        weakref.finalize(self, remove)
