"""Dense operands that are nearly all zeros, such as fingerprints, are selected from as sparse ones.

A selection is sparse whatever its operands are, so only its speed changes.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from gcepc_storage.matrices.matrix import Matrix
from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.views.sparsified import sparsified
from gcepc_storage.views.transposed import Transposed

from ..query import Query

M = TypeVar("M", bound=Matrix)

_DENSEST = 0.08
# With fewer cells, the job is over before a copy would be made.
_FEWEST_CELLS = 2**18
_SAMPLES, _SAMPLE_CELLS = 4, 2**16


def sparse_if_faster(
    operands: Sequence[M], query: Query, settle: Callable[[Windowed], Windowed]
) -> list[M | Windowed]:
    """`settle` gives a sparse view in the form that is then read, with its profile known."""
    dense = [matrix for matrix in operands if not matrix.sparse]
    if not query.selects or query.metric.fills_zeros:
        return [*operands]
    if sum(matrix.shape[0] * matrix.shape[1] for matrix in dense) < _FEWEST_CELLS:
        return [*operands]
    if any(sampled_density(matrix) > _DENSEST for matrix in dense):
        return [*operands]
    found = [matrix if matrix.sparse else _sparse(matrix, settle) for matrix in operands]
    # In a dense product, NaN and infinity reach the entries in which they meet a zero too.
    if query.metric.is_the_sum and any(matrix.profile().nonfinite for matrix in found):
        return [*operands]
    return found


def _sparse(matrix: Matrix, settle: Callable[[Windowed], Windowed]) -> Windowed:
    assert isinstance(matrix, Windowed)
    if isinstance(matrix, Transposed):
        return _sparse(matrix.base, settle).transposed()
    return settle(sparsified(matrix)).replace(labels=matrix.labels, vector=matrix.vector)


def sampled_density(matrix: Matrix) -> float:
    """The highest part that is not zero in a few windows of a dense matrix; 1 if it has none."""
    if isinstance(matrix, Transposed):
        return sampled_density(matrix.base)
    if not (isinstance(matrix, Windowed) and all(matrix.shape)):
        return 1.0
    rows, cols, density = matrix.whole[0], matrix.whole[1][:_SAMPLE_CELLS], 0.0
    for top in rows[:: -(-len(rows) // _SAMPLES)]:
        window = matrix.read(rows[top:][: _SAMPLE_CELLS // len(cols)], cols)
        if (density := max(density, np.count_nonzero(window) / window.size)) > _DENSEST:
            break
    return density
