"""Running the randomised check, on a cluster or in this process."""

from __future__ import annotations

import contextlib
import dataclasses

import numpy as np

from gcepc_storage.errors import DamagedError
from gcepc_storage.matrices.labels import Labels, equal_names, same_names
from gcepc_storage.matrices.matrix import Matrix
from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.transforms.reindex import Reindexed

from ...cluster.record import Record
from ...stages.workers import this_thread
from ..factors import Factors
from ..gaps import compared
from ..options import Options
from ..product.wanted_pairs import WantedPairs
from ..resolving import Resolver, WorkersResolver, check_seen
from ..session import is_shared, open_session
from .answers import flaw

_LINE_BYTES = 40
"""What a task takes for each row and column of the product."""


def mismatch(factors: Factors, product: Matrix, options: Options, record: Record) -> str | None:
    """Why `product` is not that of `factors`; None if it is."""
    try:
        return _mismatch(factors, product, options, record)
    except DamagedError as error:
        if product.location and str(error).startswith(f"{product.location}/"):
            return str(error)
        raise


def _places_by_name(own: Labels | None, wanted: Labels | None) -> np.ndarray | None:
    """A table that is opened anew has its names sorted, and lacks those without entries.

    Gives its line for each of the answer's, or −1; None if they meet by position.
    """
    if not (own and wanted and own.keyed) or same_names(own, wanted):
        return None
    lines, found = equal_names(wanted, own)
    if not len(found) or len(np.unique(found)) < len(found):
        return None
    places = np.full(wanted.length, -1)
    places[lines] = found
    return places


def _mismatch(factors: Factors, product: Matrix, options: Options, record: Record) -> str | None:
    shape = factors.shape
    places = list(map(_places_by_name, product.labels, factors.labels))
    if any(at is not None for at in places):
        lines = [
            np.arange(n) if at is None else at for n, at in zip(product.shape, places, strict=True)
        ]
        if tuple(np.count_nonzero(at >= 0) for at in lines) != product.shape:
            return "It has names that the answer has not."
        product = Reindexed(product, *lines)
    turned = product.vector and product.shape != shape
    if product.shape != (shape[::-1] if turned else shape):
        return f"Its shape is {product.shape}, not {shape}."
    placement = options.placement
    requirements = dataclasses.replace(options.requirements, share_workers=True)
    factors = compared(factors, requirements.query)
    matrices = [*factors.inputs, product]
    with contextlib.ExitStack() as stack:
        workers = this_thread(record)
        # Arrays that are all in memory already are checked fastest right here.
        if placement.client and any(x.location or not isinstance(x, Windowed) for x in matrices):
            scratch = None
            if not all(map(is_shared, matrices)):
                scratch = stack.enter_context(placement.scratch.transaction()).scratch
            store = scratch.root if scratch else None
            session = stack.enter_context(
                open_session(placement, requirements, record, matrices, store)
            )
            if session.hidden and not scratch:
                scratch = stack.enter_context(placement.scratch.transaction()).scratch
                check_seen(session, scratch)
            resolver = WorkersResolver(session, scratch)
            *operands, c = map(resolver.operand, matrices)
            # Each task carries and returns whole vectors, so there are as few as can be. Vectors
            # too long for a worker stay here, where they must be held in any case.
            if _LINE_BYTES * sum(shape) <= session.budget.room + session.budget.streaming:
                lanes = session.resources.workers * session.budget.lanes
                workers = dataclasses.replace(session.workers, task_count=lanes)
        else:
            *operands, c = map(Resolver(record, placement.scratch).readable, matrices)
        readable, query = factors.with_inputs(operands), requirements.query
        answer = c.transposed() if turned else c
        pairs = WantedPairs(query, readable, factors.labels).audited()
        return flaw(workers, readable.sides, answer, query, pairs, requirements.rtol)
