"""The scores of rows that a decomposition has not seen."""

from __future__ import annotations

import contextlib
import warnings

import numpy as np

from gcepc_storage.errors import InputError
from gcepc_storage.formats.watch import Watch
from gcepc_storage.matrices.in_memory import DenseInMemory
from gcepc_storage.matrices.labels import Labels, equal_names, is_reordering, numbering, same_names
from gcepc_storage.matrices.matrix import Matrix
from gcepc_storage.messages import brief
from gcepc_storage.store.copying import write_tiles
from gcepc_storage.store.transaction import Transaction

from ...cluster.record import Record
from ...stages.projecting import projected
from ...worker.projection_tasks import Projection
from ..options import Options
from ..product.output import Temporary
from ..resolving import WorkersResolver
from ..session import open_session
from .request import check_real
from .standardising import Standardisation, prepared


def scores_of(
    source: Matrix,
    components: np.ndarray,
    names: Labels | None,
    standard: Standardisation,
    options: Options,
    record: Record,
) -> Matrix:
    """In a temporary store that goes with them. `names` are those of the components' columns."""
    check_real(source, "b")
    source = source.T if source.vector and components.shape[1] > 1 else source
    own, known = _meeting(source, names, components.shape[1])
    weights = standard.gain[:, None] * components.T
    # A column that b lacks is zero there, and nothing shifts it.
    mean = standard.original_mean / standard.columns.norms.to_floats()
    mean[known] = standard.mean[known]
    vectors, columns = weights[known], standard.columns[known]
    shared = source if len(own) == source.shape[1] else source.select(columns=own)
    watch, location = Watch(source), options.placement.scratch.new_store()
    with contextlib.ExitStack() as cleanup:
        cleanup.callback(location.remove)
        with (
            Transaction(location) as transaction,
            open_session(
                options.placement, options.requirements, record, [source], location, lambda _: True
            ) as session,
        ):
            resolver = WorkersResolver(session, transaction.scratch)
            matrix = prepared(resolver.by_rows(resolver.operand(shared)), columns)
            stored = write_tiles(DenseInMemory(vectors), transaction.scratch)
            projection = Projection(stored, mean @ weights, standard.unit)
            scores = projected(session.workers, matrix, projection, transaction.folder)[0]
            watch.check("its scores were being computed")
            scores.labels = source.labels[0], None
            transaction.finish(scores)
        scores.owner = Temporary(cleanup.pop_all().close)
    record.begin_stage("done")
    return scores


def _meeting(source: Matrix, names: Labels | None, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Columns of `source`, and the components' columns that they are: by name, if both have any."""
    own = source.labels[1]
    if not (own and names) or same_names(own, names):
        if source.shape[1] != width:
            raise InputError(
                f"b has {source.shape[1]:,} columns, and the components have {width:,}. Give rows "
                "like those that were decomposed."
            )
        if own and not names and is_reordering(own, numbering(width)):
            warnings.warn(
                "b's columns meet the components' by position, but they are numbered in another "
                "order. Put them in that of the matrix that was decomposed.",
                stacklevel=4,
            )
        return np.arange(width), np.arange(width)
    found, known = equal_names(own, names)
    counts = np.bincount(known, minlength=width)
    # A table does not list a column that is all zeros.
    wrong = np.flatnonzero((counts > 1) if own.keyed and len(known) else (counts != 1))
    if len(wrong) or len(np.unique(found)) < len(found):
        at = wrong[0] if len(wrong) else known[np.argmax(np.diff(found) == 0)]
        fault = "is missing from b" if not counts[at] else "is not the only one of its name"
        raise InputError(
            f"b's columns meet the components' by name, and {brief(names.arrow[at].as_py())} "
            f"{fault}. Give b the same columns, or pass an array, which meets them by position."
        )
    return found, known
