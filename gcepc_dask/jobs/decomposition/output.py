"""Where a decomposition is computed, and how it gets to `out`."""

from __future__ import annotations

import contextlib
import dataclasses

from gcepc_storage.convert import convert
from gcepc_storage.errors import InputError
from gcepc_storage.export.embedding import Embedding, export_embedding
from gcepc_storage.export.target import TABLES, check_target, output_format
from gcepc_storage.matrices.matrix import Matrix
from gcepc_storage.places.access import inherit_access
from gcepc_storage.places.location import Location
from gcepc_storage.store.transaction import Transaction

from ...cluster.record import Record
from ...planning.operator.gram import check_gram_scheme
from ..options import Options
from ..product.output import Temporary, remove_unless_taken
from ..relay import writing_session
from .job import Found, decompose
from .request import Request


def compute_decomposition(
    source: Matrix, request: Request, options: Options, record: Record
) -> Found:
    """With the scores at `options.out`, or in a temporary store that goes with them."""
    inputs, overwrite = [each.location for each in source.sources()], options.overwrite
    requirements, scratch = options.requirements, options.placement.scratch
    check_gram_scheme(requirements.scheme)
    target = None if options.out is None else Location(options.out, options.storage_options)
    if options.to is not None and target is None:
        raise InputError(f"to={options.to!r} names the format of out, so it needs out.")
    kind = output_format(target, options.to) if target else "gcepc"
    if kind in TABLES and options.to is None:
        # Scores are dense, and a line for each row is what other tools expect of them.
        kind = f"dense-{kind}"
    if target and kind != "gcepc":
        check_target(target, kind, overwrite, inputs)
    with contextlib.ExitStack() as cleanup:
        if not target:
            location = scratch.new_store()
            cleanup.callback(location.remove)
        elif kind == "gcepc":
            location = target
        elif scratch.folder:
            location = scratch.store_named_for(target.url)
        else:
            location = scratch.new_store(beside=target)
        with Transaction(location, overwrite or location is not target, inputs) as transaction:
            if target and location is not target:
                inherit_access(target, location, inside=False)
            with writing_session(transaction, options, record, [source]) as (session, used):
                found = decompose(session, source, request, requirements, used, bool(target))
        if not target:
            found.scores.owner = Temporary(cleanup.pop_all().close)
        elif location is not target:
            cleanup.callback(remove_unless_taken, location, found.scores)
            record.begin_stage("converting")
            scores = _exported(found, source, request, target, kind, overwrite)
            found = dataclasses.replace(found, scores=scores)
        record.begin_stage("done")
    return found


def _exported(
    found: Found, source: Matrix, request: Request, target: Location, kind: str, overwrite: bool
) -> Matrix:
    if kind != "h5ad":
        reach = target.storage_options
        return convert(
            found.scores, target.url, to=kind, overwrite=overwrite, storage_options=reach
        )
    embedding = Embedding(
        found.scores,
        found.components,
        source.labels[1],
        found.explained_variance,
        found.explained_variance_ratio,
        request.centre,
    )
    return export_embedding(embedding, target, overwrite)
