"""Where a product is computed, and how it gets to `out`."""

from __future__ import annotations

import contextlib
import functools
import weakref
from collections.abc import Callable

from gcepc_storage.convert import convert
from gcepc_storage.errors import GcepcError, InputError
from gcepc_storage.export.target import (
    check_compress,
    check_room_for_gaps,
    check_target,
    output_format,
)
from gcepc_storage.matrices.matrix import Matrix
from gcepc_storage.opening import open_matrix
from gcepc_storage.places.access import inherit_access
from gcepc_storage.places.location import Location
from gcepc_storage.store.manifest import WORK
from gcepc_storage.store.packing import Packing
from gcepc_storage.store.transaction import Transaction

from ...cluster.record import Record
from ...planning.plan import Plan
from ..factors import Factors
from ..options import Options
from ..relay import writing_session
from .brief import is_brief
from .job import multiply


def compute_product(factors: Factors, options: Options, record: Record) -> tuple[Matrix, Plan]:
    """The product at `options.out`, or in a temporary store that goes with the matrix."""
    inputs, requirements, overwrite = factors.locations, options.requirements, options.overwrite
    target = None if options.out is None else Location(options.out, options.storage_options)
    if options.to is not None and target is None:
        raise InputError(f"to={options.to!r} names the format of out, so it needs out.")
    kind = output_format(target, options.to) if target else "gcepc"
    if target and kind != "gcepc":
        query = requirements.query
        check_room_for_gaps(target, kind, query.selects and query.metric.is_distance)
        check_target(target, kind, overwrite, inputs)
    brief = functools.partial(is_brief, factors, requirements)
    with contextlib.ExitStack() as cleanup:
        if target and kind == "gcepc":
            location = target
        else:
            location = options.placement.scratch.new_store(beside=target)
        check_compress(target or location, kind, options.compress)
        packing = _packing(options.compress, is_kept=kind == "gcepc")
        replaces = overwrite or location is not target
        with Transaction(location, replaces, inputs, packing) as transaction:
            if target is None:
                cleanup.callback(location.remove)
            elif location is not target:
                inherit_access(target, location, inside=False)
            with writing_session(transaction, options, record, factors.inputs, brief) as (
                session,
                used,
            ):
                matrix: Matrix
                matrix, ran = multiply(session, factors, requirements, used, location is target)
        if target is None:
            matrix.owner = Temporary(cleanup.pop_all().close)
        elif location is not target:
            cleanup.callback(remove_unless_taken, location, matrix)
            record.begin_stage("converting")
            matrix = convert(
                matrix,
                target.url,
                to=kind,
                compress=options.compress,
                overwrite=overwrite,
                storage_options=options.storage_options,
            )
        record.begin_stage("done")
    return matrix, ran


def _packing(compress: bool | None, is_kept: bool) -> Packing:
    """A store that is not kept is only the way to another format."""
    if compress is None:
        return Packing.QUICK
    if not compress:
        return Packing.NONE
    return Packing.FULL if is_kept else Packing.QUICK


def remove_unless_taken(location: Location, matrix: Matrix) -> None:
    """Every job that writes one file has this name for its store, and a later one may be there."""
    with contextlib.suppress(GcepcError):
        found = open_matrix(location.url, storage_options=location.storage_options)
        if found.fingerprint() == matrix.fingerprint() and not (location / WORK).children():
            location.remove()


class Temporary:
    """Calls `remove` when the last reference to it goes, or at exit."""

    def __init__(self, remove: Callable[[], None]) -> None:
        weakref.finalize(self, remove)
