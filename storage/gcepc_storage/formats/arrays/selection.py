"""Some rows and columns of a matrix on disk, as a matrix that is not loaded either."""

from __future__ import annotations

import hashlib
from collections.abc import Generator, Iterator
from typing import Any

import numpy as np

from ... import blocks
from ...blocks import Block
from ...entries import Entries, block_entries
from ...matrix import SLAB_BYTES
from ...profile import Profile
from ...windowed import Windowed
from ..sequential import sorted_pieces

_READ_BYTES = SLAB_BYTES // 4
"""How much of the base is read at a time. It is held beside two copies of parts of it."""

_LEAST_GAP = 256
"""Fewer rows than this are read over, since each read has a cost of its own."""


def select(base: Windowed, rows: Any, cols: Any) -> Windowed:
    """The rows and columns that slices, masks or lists of positions pick. It has no labels."""
    if base.column_major:
        return select(base.transposed(), cols, rows).transposed()
    picked = [
        np.arange(side)[index].reshape(-1)
        for side, index in zip(base.shape, (rows, cols), strict=True)
    ]
    if all(map(np.array_equal, picked, map(np.arange, base.shape))):
        return base.replace(labels=(None, None))
    return Selection(base, *picked)


class Selection(Windowed):
    """Rows and columns of `base` in any order, and perhaps repeated."""

    def __init__(self, base: Windowed, rows: np.ndarray, cols: np.ndarray) -> None:
        self._base, self._rows, self._cols, self._top = base, rows, cols, 0
        self.shape = len(rows), len(cols)
        self.dtype, self.sparse, self.format = base.dtype, base.sparse, base.format
        self.location, self.read_overhead = base.location, base.read_overhead + 3 * _READ_BYTES
        # Each window of shuffled rows takes a pass over the base, so they are sorted into tiles.
        self._shuffled = bool((np.diff(rows) < 0).any())
        self.shared = base.shared and not self._shuffled
        self._most_repeats = int(np.bincount(cols).max(initial=1))

    def fingerprint(self) -> str | None:
        if (whole := self._base.fingerprint()) is None:
            return None
        picked = (hashlib.sha256(x.tobytes()).hexdigest() for x in (self._rows, self._cols))
        return hashlib.sha256(repr((whole, *picked)).encode()).hexdigest()

    def details(self) -> dict[str, Any]:
        details = {k: v for k, v in self._base.details().items() if k != "entries"}
        return {**details, "selected from": list(self._base.shape)}

    @property
    def grain(self) -> tuple[int, int]:
        return self._base.grain[0], max(1, self.shape[1])

    def crop(self, rows: range, cols: range) -> Windowed:
        return self.replace(_rows=self._wanted(rows), _top=rows.start)

    def _wanted(self, rows: range) -> np.ndarray:
        return self._rows[blocks.as_slice(blocks.shift(rows, -self._top))]

    def _runs(self, rising: np.ndarray) -> Iterator[range]:
        """Ranges of the base's rows that hold all of `rising`, and no long gap."""
        gaps = np.flatnonzero(np.diff(rising) > max(_LEAST_GAP, self._base.grain[0])) + 1
        for run in np.split(rising, gaps) if len(rising) else []:
            yield range(int(run[0]), int(run[-1]) + 1)

    def row_counts(self, rows: range, cols: range) -> np.ndarray:
        if not self.sparse:
            return super().row_counts(rows, cols)
        rising, places = np.unique(self._wanted(rows), return_inverse=True)
        counts = np.zeros(len(rising), np.int64)
        for run in self._runs(rising):
            for scan in blocks.steps(run, _READ_BYTES // blocks.entry_bytes(self.dtype, True)):
                at = slice(*np.searchsorted(rising, [scan.start, scan.stop]))
                found = self._base.row_counts(scan, self._base.whole[1])
                counts[at] = found[rising[at] - scan.start]
        return np.minimum(counts[places] * self._most_repeats, len(cols))

    def _parts(self, rows: range, cols: range) -> Iterator[tuple[np.ndarray, Block]]:
        """A window in the order of the base, as blocks and the places of their rows in it."""
        wanted, columns = self._wanted(rows), self._cols[blocks.as_slice(cols)]
        if not len(columns):
            return
        order = np.argsort(wanted, kind="stable")
        rising = wanted[order]
        span = range(int(columns.min()), int(columns.max()) + 1)
        in_line = np.array_equal(columns, np.arange(span.start, span.stop))
        for run in self._runs(rising):
            for slab in self._base.slabs(run, span, _READ_BYTES):
                at = slice(*np.searchsorted(rising, [slab.start, slab.stop]))
                if at.start < at.stop:
                    block = self._base.read(slab, span)[rising[at] - slab.start]
                    yield order[at], block if in_line else block[:, columns - span.start]

    def read(self, rows: range, cols: range) -> Block:
        out = blocks.zeros((len(rows), len(cols)), self.dtype, self.sparse)
        if not self.sparse:
            for places, block in self._parts(rows, cols):
                out[places] = block
            return out
        parts = list(self._parts(rows, cols))
        if not parts:
            return out
        out = blocks.stack_rows([block for _, block in parts])
        if self._shuffled:
            out = out[np.argsort(np.concatenate([places for places, _ in parts]))]
        return blocks.csr(out.data, out.indices, out.indptr, len(cols))

    def load(self) -> Block:
        return self.read(*self.whole)

    def _batches(self) -> Iterator[Entries]:
        for places, block in self._parts(*self.whole):
            rows, cols, values = block_entries(0, 0, block)
            yield Entries(places[rows], cols, values)

    def measure(self) -> Profile:
        if not self._shuffled:
            return super().measure()
        profile = Profile.empty(self.shape)
        for batch in self._batches():
            profile.add_entries(*batch)
        return profile

    def tile_pieces(self) -> Generator[tuple[int, int, Block], None, None]:
        return sorted_pieces(self._batches(), self) if self._shuffled else super().tile_pieces()

    def to_dask(self) -> Any:
        return Windowed.to_dask(self.replace(shared=self._base.shared))
