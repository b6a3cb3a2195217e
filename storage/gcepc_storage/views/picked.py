"""Some rows, or some columns, of a matrix, in any order and perhaps repeated."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Generator, Iterator
from typing import Any

import numpy as np

from ..matrices.matrix import SLAB_BYTES
from ..matrices.profile import Profile
from ..matrices.streamed import sorted_pieces
from ..matrices.windowed import Windowed
from ..memory import blocks
from ..memory.blocks import Block
from ..memory.entries import Entries, block_entries
from .gathering import can_gather, gathered
from .transposed import Transposed
from .vectors import HeldVector, Vector
from .view import WindowedView

_READ_BYTES = SLAB_BYTES // 4
"""How much of the base is read at a time. It is held beside two copies of parts of it."""

_LEAST_GAP = 256
"""Fewer rows than this are read over, since each read has a cost of its own."""


def picked(
    matrix: Windowed,
    rows: np.ndarray | None,
    cols: np.ndarray | None,
    vector: Callable[[np.ndarray], Vector] = HeldVector,
) -> Windowed:
    """The lines at these positions, or with None all of an axis. It has no labels."""
    if isinstance(matrix, Transposed):
        return picked(matrix.base, cols, rows, vector).transposed()
    if cols is not None and not _are_all(cols, matrix.shape[1]):
        matrix = PickedColumns(matrix, cols, vector(cols))
    if rows is not None and not _are_all(rows, matrix.shape[0]):
        matrix = PickedRows(matrix, rows, vector(rows))
    return matrix.replace(labels=(None, None))


def _are_all(positions: np.ndarray, length: int) -> bool:
    return len(positions) == length and np.array_equal(positions, np.arange(length))


class _Picked(WindowedView):
    def __init__(self, base: Windowed, axis: int, positions: np.ndarray, picks: Vector) -> None:
        super().__init__(base)
        self._picks, self.column_major = picks, False
        self._step = f"{axis}.{hashlib.sha256(positions.tobytes()).hexdigest()}"
        self.shape = (base.shape[0], len(picks)) if axis else (len(picks), base.shape[1])
        self.read_overhead = base.read_overhead + 3 * _READ_BYTES

    @property
    def step(self) -> str:
        return self._step

    def details(self) -> dict[str, Any]:
        details = {name: value for name, value in self.base.details().items() if name != "entries"}
        return {"selected from": list(self.base.shape), **details}

    def load(self) -> Block:
        return self.read(*self.whole)


class PickedColumns(_Picked):
    def __init__(self, base: Windowed, positions: np.ndarray, picks: Vector) -> None:
        super().__init__(base, 1, positions, picks)
        self._most_repeats = int(np.unique(positions, return_counts=True)[1].max(initial=1))

    @property
    def grain(self) -> tuple[int, int]:
        return self.base.grain[0], max(1, self.shape[1])

    def crop(self, rows: range, cols: range) -> Windowed:
        base = self.base.crop(rows, self.base.whole[1])
        return self.replace(base=base, _picks=self._picks.crop(cols))

    def row_counts(self, rows: range, cols: range) -> np.ndarray:
        if not self.sparse:
            return Windowed.row_counts(self, rows, cols)
        counts = self.base.row_counts(rows, self.base.whole[1])
        return np.minimum(counts * self._most_repeats, len(cols))

    def read(self, rows: range, cols: range) -> Block:
        if not (rows and cols):
            return blocks.zeros((len(rows), len(cols)), self.dtype, self.sparse)
        picks = self._picks.read(cols)
        span = range(int(picks.min()), int(picks.max()) + 1)
        if self.sparse and self.base.shape[1] <= 4 * len(span):
            # Filtering by a range first would take a pass of its own.
            span = self.base.whole[1]
        places = picks - span.start
        if self.sparse and self._most_repeats == 1 and can_gather(self.dtype):
            parts, most = _rows_of(self.base, rows, span), int(self.row_counts(rows, cols).sum())
            return gathered(parts, (len(rows), len(cols)), most, self.dtype, places)
        slabs = self.base.slabs(rows, span, _READ_BYTES)
        return blocks.stack_rows([self.base.read(slab, span)[:, places] for slab in slabs])


def _rows_of(matrix: Windowed, rows: range, cols: range) -> Iterator[tuple[Block, np.ndarray]]:
    """A window as blocks, each with those of its rows that belong to it, in order."""
    if isinstance(matrix, PickedRows) and not matrix.shuffled:
        return ((block, wanted) for _, block, wanted in matrix.base_parts(rows, cols))
    slabs = matrix.slabs(rows, cols, _READ_BYTES)
    return ((matrix.read(slab, cols), np.arange(len(slab))) for slab in slabs)


class PickedRows(_Picked):
    def __init__(self, base: Windowed, positions: np.ndarray, picks: Vector) -> None:
        super().__init__(base, 0, positions, picks)
        # Each window of shuffled rows takes a pass over the base, so they are sorted into tiles.
        self.shuffled = bool((np.diff(positions) < 0).any())
        self.shared = base.shared and not self.shuffled

    def crop(self, rows: range, cols: range) -> Windowed:
        return self.replace(
            base=self.base.crop(self.base.whole[0], cols), _picks=self._picks.crop(rows)
        )

    def occupied_rows(self, rows: range) -> range:
        return rows

    def _runs(self, rising: np.ndarray) -> Iterator[range]:
        """Ranges of the base's rows that hold all of `rising`, and no long gap."""
        gaps = np.flatnonzero(np.diff(rising) > max(_LEAST_GAP, self.base.grain[0])) + 1
        for run in np.split(rising, gaps) if len(rising) else []:
            yield range(int(run[0]), int(run[-1]) + 1)

    def row_counts(self, rows: range, cols: range) -> np.ndarray:
        if not self.sparse:
            return Windowed.row_counts(self, rows, cols)
        rising, places = np.unique(self._picks.read(rows), return_inverse=True)
        counts = np.zeros(len(rising), np.int64)
        for run in self._runs(rising):
            for scan in blocks.steps(run, _READ_BYTES // blocks.entry_bytes(self.dtype, True)):
                at = slice(*np.searchsorted(rising, [scan.start, scan.stop]))
                counts[at] = self.base.row_counts(scan, cols)[rising[at] - scan.start]
        return counts[places]

    def base_parts(
        self, rows: range, cols: range
    ) -> Iterator[tuple[np.ndarray, Block, np.ndarray]]:
        """A window in the order of the base: places in it, a block, and the rows that go there."""
        wanted = self._picks.read(rows)
        order = np.argsort(wanted, kind="stable")
        rising = wanted[order]
        for run in self._runs(rising) if cols else ():
            for slab in self.base.slabs(run, cols, _READ_BYTES):
                at = slice(*np.searchsorted(rising, [slab.start, slab.stop]))
                if at.start < at.stop:
                    yield order[at], self.base.read(slab, cols), rising[at] - slab.start

    def _parts(self, rows: range, cols: range) -> Iterator[tuple[np.ndarray, Block]]:
        return ((places, block[wanted]) for places, block, wanted in self.base_parts(rows, cols))

    def read(self, rows: range, cols: range) -> Block:
        if self.sparse and can_gather(self.dtype) and not self.shuffled:
            most = int(self.row_counts(rows, cols).sum())
            return gathered(_rows_of(self, rows, cols), (len(rows), len(cols)), most, self.dtype)
        out = blocks.zeros((len(rows), len(cols)), self.dtype, self.sparse)
        if not self.sparse:
            for places, block in self._parts(rows, cols):
                out[places] = block
            return out
        parts = list(self._parts(rows, cols))
        if not parts:
            return out
        out = blocks.stack_rows([block for _, block in parts])
        if self.shuffled:
            out = out[np.argsort(np.concatenate([places for places, _ in parts]))]
        return blocks.csr(out.data, out.indices, out.indptr, len(cols))

    def _batches(self) -> Iterator[Entries]:
        for places, block in self._parts(*self.whole):
            rows, cols, values = block_entries(0, 0, block)
            yield Entries(places[rows], cols, values)

    def measure(self) -> Profile:
        if not self.shuffled:
            return super().measure()
        profile = Profile.empty(self.shape)
        for batch in self._batches():
            profile.add_entries(*batch)
        return profile

    def tile_pieces(self) -> Generator[tuple[int, int, Block], None, None]:
        return sorted_pieces(self._batches(), self) if self.shuffled else super().tile_pieces()

    def to_dask(self) -> Any:
        return Windowed.to_dask(self.replace(shared=self.base.shared))
