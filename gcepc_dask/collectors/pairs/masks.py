"""Keeping only, or never, the pairs at which a matrix is not zero."""

from __future__ import annotations

import dataclasses

import numpy as np

from gcepc_storage.matrices.matrix import SLAB_BYTES
from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.memory import blocks

from ...kernels.pairs import Pairs, Pattern
from .pair_rule import PairRule


@dataclasses.dataclass(frozen=True)
class _ByMatrix(PairRule):
    matrix: Windowed
    """Of the answer's shape."""

    def crop(self, rows: range, cols: range) -> PairRule:
        return dataclasses.replace(self, matrix=self.matrix.crop(rows, cols))

    def _pattern(self, rows: range, cols: range) -> Pattern:
        offsets, columns = np.zeros(len(rows) + 1, np.int64), [np.empty(0, np.int32)]
        for slab in self.matrix.slabs(rows, cols, SLAB_BYTES // 2):
            places = blocks.nonzero_places(self.matrix.read(slab, cols))
            offsets[1:][blocks.as_slice(blocks.shift(slab, -rows.start))] = np.diff(places.indptr)
            columns.append(places.indices)
        return Pattern(True, np.cumsum(offsets), np.concatenate(columns, dtype=np.int64))


class Mask(_ByMatrix):
    def restrict(self, pairs: Pairs, rows: range, cols: range) -> Pairs:
        return pairs._replace(mask=self._pattern(rows, cols))


class Exclude(_ByMatrix):
    def restrict(self, pairs: Pairs, rows: range, cols: range) -> Pairs:
        return pairs._replace(excluded=self._pattern(rows, cols))
