"""Whether a job is so small that starting worker processes would take longer than it does."""

from __future__ import annotations

import os
from collections.abc import Sequence

from gcepc_storage.matrices.matrix import Matrix
from gcepc_storage.matrices.streamed import Streamed
from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.memory import blocks

_SMALL_BYTES = 64 * 2**20
# What a file may grow by when it is read, if it is compressed.
_INFLATION = 4


def are_small(operands: Sequence[Matrix]) -> bool:
    return sum(map(rough_bytes, operands)) <= _SMALL_BYTES


def rough_bytes(matrix: Matrix) -> int:
    """Roughly its bytes in memory, without reading it. Where that is unknown, as if dense."""
    entry = blocks.entry_bytes(matrix.dtype, matrix.sparse)
    if matrix.known_profile:
        return matrix.known_profile.entries * entry
    full = matrix.shape[0] * matrix.shape[1] * entry
    if full <= _SMALL_BYTES or not matrix.sparse:
        return full
    if matrix.location is None:
        if isinstance(matrix, Windowed):
            return matrix.window_bytes(*matrix.whole)
        listed = [leaf.listed if isinstance(leaf, Streamed) else 0 for leaf in matrix.leaves()]
        return sum(listed) * entry if all(listed) else full
    if matrix.location.local and os.path.isfile(matrix.location.url):
        return _INFLATION * os.path.getsize(matrix.location.url)
    return full
