"""Several matrices, one below the other."""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..matrices.matrix import SLAB_BYTES, Source
from ..matrices.windowed import Windowed
from ..memory import blocks
from ..memory.blocks import Block


class Layer(NamedTuple):
    """Some rows of a matrix."""

    matrix: Windowed
    rows: range


class Stacked(Windowed):
    """The layers have one width, and are all sparse or all dense."""

    def __init__(self, layers: Sequence[Layer], dtype: np.dtype) -> None:
        self.layers, matrices = layers, [layer.matrix for layer in layers]
        self._places = blocks.spans([0, *itertools.accumulate(len(x.rows) for x in layers)])
        self.shape, self.dtype = (self._places[-1].stop, matrices[0].shape[1]), dtype
        self.sparse, self.shared = matrices[0].sparse, all(x.shared for x in matrices)
        self.read_overhead = max(matrix.read_overhead for matrix in matrices)
        heights, widths = zip(*(matrix.grain for matrix in matrices), strict=True)
        self._grain = max(heights), max(widths)
        self.location = next((x.location for x in matrices if x.location), None)
        self.owner = tuple(matrix.owner for matrix in matrices)

    def fingerprint(self) -> str | None:
        found = [(layer.matrix.fingerprint(), layer.rows) for layer in self.layers]
        return (
            hashlib.sha256(repr(found).encode()).hexdigest() if all(x for x, _ in found) else None
        )

    def sources(self) -> list[Source]:
        return [source for layer in self.layers for source in layer.matrix.sources()]

    @property
    def grain(self) -> tuple[int, int]:
        return self._grain

    def within(self, rows: range) -> Iterator[tuple[int, Layer]]:
        """The number of each layer that has some of `rows`, and that part of it."""
        for number, (layer, place) in enumerate(zip(self.layers, self._places, strict=True)):
            if wanted := blocks.overlap(rows, place):
                yield (
                    number,
                    Layer(layer.matrix, blocks.shift(wanted, layer.rows.start - place.start)),
                )

    def crop(self, rows: range, cols: range) -> Windowed:
        wanted = list(self.within(rows))
        layers = [
            self.layers[number]._replace(matrix=part.matrix.crop(part.rows, cols))
            for number, part in wanted
        ]
        return self.replace(layers=layers, _places=[self._places[number] for number, _ in wanted])

    def row_counts(self, rows: range, cols: range) -> np.ndarray:
        found = (part.matrix.row_counts(part.rows, cols) for _, part in self.within(rows))
        return np.concatenate([np.zeros(0, np.int64), *found])

    def read(self, rows: range, cols: range) -> Block:
        parts = [
            blocks.cast(part.matrix.read(part.rows, cols), self.dtype)
            for _, part in self.within(rows)
        ]
        if not parts:
            return blocks.zeros((0, len(cols)), self.dtype, self.sparse)
        return blocks.stack_rows(parts)

    def pieces(
        self, rows: range, cols: range, limit: int = SLAB_BYTES
    ) -> Iterator[tuple[int, int, Block]]:
        for number, part in self.within(rows):
            shift = self._places[number].start - self.layers[number].rows.start
            for row, col, block in part.matrix.pieces(part.rows, cols, limit):
                yield row + shift, col, blocks.cast(block, self.dtype)
