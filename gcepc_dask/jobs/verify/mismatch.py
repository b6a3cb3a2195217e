"""Running the randomised check, on a cluster or in this process."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

from gcepc_storage.errors import DamagedError
from gcepc_storage.matrix import Matrix, TransposedSource
from gcepc_storage.store.copying import write_tiles
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.windowed import Windowed

from ...cluster.record import Record
from .. import prepare
from ..factors import Factors
from ..options import Options
from ..session import session, temporary_transaction
from .answers import flaw
from .freivalds import Mapper

_LINE_BYTES = 40
"""What a task takes for each row and column of the product."""


def mismatch(factors: Factors, product: Matrix, options: Options, record: Record) -> str | None:
    """Why `product` is not that of `factors`; None if it is."""
    shape = factors.a.shape[0 if factors.flip else 1], factors.b.shape[1]
    turned = product.vector and product.shape != shape
    if product.shape != (shape[::-1] if turned else shape):
        return f"Its shape is {product.shape}, not {shape}."
    placement = options.placement
    requirements = dataclasses.replace(options.requirements, share_workers=True)
    matrices = [*factors.distinct, product]
    with contextlib.ExitStack() as stack:

        @functools.cache
        def scratch() -> TileFolder:
            return stack.enter_context(temporary_transaction(options.storage_options)).scratch

        mapper: Mapper = functools.partial(_map_here, record)
        parts = 1
        # Arrays that are all in memory already are checked fastest right here.
        if placement.client and any(x.location or not isinstance(x, Windowed) for x in matrices):
            store = None if all(map(prepare.in_place, matrices)) else scratch().root
            run = stack.enter_context(session(placement, requirements, record, matrices, store))
            staged = (
                x if prepare.in_place(x) else prepare.stage(run.driver, x, scratch())
                for x in matrices
            )
            # Each task carries and returns whole vectors, so there are as few as can be. Vectors
            # too long for a worker stay here, where they must be held in any case.
            if _LINE_BYTES * sum(shape) <= run.budget.room + run.budget.streaming:
                mapper, parts = run.driver.map, run.resources.workers * run.budget.lanes
        else:
            staged = (_windowed(x, scratch) for x in matrices)
        *operands, c = (x for x in staged if isinstance(x, Windowed))
        a = operands[0].transposed() if factors.flip else operands[0]
        answer = c.transposed() if turned else c
        try:
            sides, query = (a, operands[-1]), requirements.query
            return flaw(sides, answer, query, requirements.rtol, mapper, parts)
        except DamagedError as error:
            if product.location and str(error).startswith(f"{product.location}/"):
                return str(error)
            raise


def _windowed(matrix: Matrix, scratch: Callable[[], TileFolder]) -> Windowed:
    if isinstance(matrix, TransposedSource):
        return _windowed(matrix.base, scratch).transposed()
    return matrix if isinstance(matrix, Windowed) else write_tiles(matrix, scratch())


def _map_here(
    record: Record, stage: str, tasks: Sequence[Callable[[], Any]], take: Callable[[Any], None]
) -> None:
    record.begin_stage(stage, len(tasks))
    for task in tasks:
        take(task())
        record.steps_done += 1
        record.show()
