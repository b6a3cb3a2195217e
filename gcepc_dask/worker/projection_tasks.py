"""The task that gives some rows their scores."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gcepc_storage.matrices.profile import Profile
from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.memory import blocks
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.tile import Tile

from ..kernels.accumulators import RowProducts
from ..kernels.moments import Moments
from ..kernels.scaling import floating
from ..planning.budget import Budget
from .context import blas_threads, while_wanted
from .slabs import streamed_strips


@dataclasses.dataclass(frozen=True)
class Projection:
    """(matrix·`vectors` − `offsets`)·`unit`, with an offset for each vector."""

    vectors: Windowed
    offsets: np.ndarray
    unit: float


class Projected(NamedTuple):
    tile: Tile
    moments: Moments
    """Of the tile's columns."""
    profile: Profile


def project(
    matrix: Windowed,
    rows: range,
    projection: Projection,
    cols: range,
    folder: TileFolder,
    budget: Budget,
) -> Projected:
    """Write the scores of `rows` on the vectors `cols`."""
    vectors = np.asarray(projection.vectors.read(matrix.whole[1], cols), np.float64)
    products = RowProducts(vectors, reuse=True)
    moments = Moments.empty(len(cols))
    profile = Profile.empty((matrix.shape[0], projection.vectors.shape[1]))
    tallest = max(1, budget.slab // (16 * len(cols)))

    def times_vectors(stretch: range) -> Iterator[np.ndarray]:
        if matrix.sparse:
            return streamed_strips(matrix, stretch, products, budget.slab // 2)
        slabs = while_wanted(matrix.slabs(stretch, matrix.whole[1], budget.slab // 2))
        return (floating(matrix.read(slab, matrix.whole[1])) @ vectors for slab in slabs)

    def panels() -> Iterator[np.ndarray]:
        top = rows.start
        for stretch in blocks.steps(rows, tallest):
            for scores in times_vectors(stretch):
                with np.errstate(all="ignore"):
                    scores -= projection.offsets[blocks.as_slice(cols)]
                    scores *= projection.unit
                moments.include(scores)
                profile.add_block(scores, top, cols.start)
                top += len(scores)
                yield scores

    with blas_threads(budget.blas_threads):
        tile = folder.write(rows.start, cols, panels(), np.float64, sparse=False)
    return Projected(tile, moments, profile)
