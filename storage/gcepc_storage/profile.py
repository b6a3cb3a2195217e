"""What a planner needs to know of a matrix, in a size that does not grow with it."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from .blocks import Block

_BINS = 512


@dataclasses.dataclass
class Spread:
    """How the entries are spread over the rows, or over the columns: the *lines* of an axis."""

    length: int
    counts: np.ndarray
    """Entries in each bin of `width` lines."""
    peaks: np.ndarray
    """For each bin, a number that no single line's count exceeds."""
    squares: float = 0.0
    """The sum of the squared counts of lines; too low where a line was seen in pieces."""

    @classmethod
    def empty(cls, length: int) -> Spread:
        bins = min(length, _BINS)
        return cls(length, np.zeros(bins, np.int64), np.zeros(bins, np.int64))

    @property
    def width(self) -> int:
        return max(1, -(-self.length // _BINS))

    @property
    def edges(self) -> np.ndarray:
        return np.minimum(np.arange(len(self.counts) + 1) * self.width, self.length)

    def add_run(self, start: int, counts: np.ndarray) -> None:
        """Count `counts[i]` entries in line `start + i`."""
        if len(counts):
            bins = np.arange(start // self.width, (start + len(counts) - 1) // self.width + 1)
            self._add(bins, np.maximum(bins * self.width - start, 0), counts)

    def add_lines(self, start: int, lines: np.ndarray, extent: int) -> None:
        """Count one entry in each line `start + lines[i]`, where `lines` are below `extent`."""
        if extent <= 4 * len(lines):
            self.add_run(start, np.bincount(lines))
        elif len(lines):
            lines, counts = np.unique(lines, return_counts=True)
            bins = (lines.astype(np.int64) + start) // self.width
            self._add(*np.unique(bins, return_index=True), counts)

    def _add(self, bins: np.ndarray, firsts: np.ndarray, counts: np.ndarray) -> None:
        self.counts[bins] += np.add.reduceat(counts, firsts, dtype=np.int64)
        self.peaks[bins] += np.maximum.reduceat(counts, firsts)
        self.squares += float(np.square(counts, dtype=np.float64).sum())

    def merge(self, other: Spread) -> None:
        self.counts += other.counts
        self.peaks += other.peaks
        self.squares += other.squares


@dataclasses.dataclass
class Profile:
    """Counts and magnitudes of a matrix's stored entries. Profiles of its parts add up."""

    rows: Spread
    cols: Spread
    largest: float = 0.0
    """The largest finite magnitude; of the real and imaginary parts, for complex entries."""
    smallest: float = math.inf
    """The smallest such magnitude above zero."""
    nonfinite: tuple[int, int] | None = None
    """The position of a NaN or infinity, if there is one."""

    @classmethod
    def empty(cls, shape: tuple[int, int]) -> Profile:
        return cls(Spread.empty(shape[0]), Spread.empty(shape[1]))

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.length, self.cols.length

    @property
    def entries(self) -> int:
        return int(self.rows.counts.sum())

    @property
    def longest_column(self) -> int:
        """No column has more entries than this."""
        return min(self.rows.length, int(self.cols.peaks.max(initial=0)))

    def transposed(self) -> Profile:
        position = self.nonfinite and (self.nonfinite[1], self.nonfinite[0])
        return Profile(self.cols, self.rows, self.largest, self.smallest, position)

    def add_block(self, block: Block, row: int = 0, col: int = 0) -> None:
        """Count a block whose first entry lies at (`row`, `col`)."""
        height, width = block.shape
        if sp.issparse(block) and block.format == "csc":
            turned = self.transposed()
            turned.add_block(block.T, col, row)
            vars(self).update(vars(turned.transposed()))
        elif sp.issparse(block):
            self.rows.add_run(row, np.diff(block.indptr))
            self.cols.add_lines(col, block.indices, width)
            if (at := self._add_values(block.data)) is not None:
                line = int(np.searchsorted(block.indptr, at, side="right")) - 1
                self._add_nonfinite((row + line, col + int(block.indices[at])))
        else:
            self.rows.add_run(row, np.full(height, width))
            self.cols.add_run(col, np.full(width, height))
            if (at := self._add_values(block)) is not None:
                self._add_nonfinite((row + at // width, col + at % width))

    def add_entries(self, rows: np.ndarray, cols: np.ndarray, values: np.ndarray) -> None:
        """Count triplets, in any order."""
        self.rows.add_lines(0, rows, self.rows.length)
        self.cols.add_lines(0, cols, self.cols.length)
        if (at := self._add_values(values)) is not None:
            self._add_nonfinite((int(rows[at]), int(cols[at])))

    def _add_values(self, values: np.ndarray) -> int | None:
        """Note the magnitudes; return the flat position of a value that is not finite."""
        if not values.size:
            return None
        if values.dtype.kind == "c":
            sizes = np.maximum(np.abs(values.real), np.abs(values.imag))
        else:
            sizes = np.abs(values, dtype=np.float64)
        largest, position = float(sizes.max()), None
        if not math.isfinite(largest):
            bad = ~np.isfinite(sizes)
            position = int(np.argmax(bad))
            sizes[bad] = 0
            largest = float(sizes.max())
        smallest = float(sizes.min()) or float(sizes.min(where=sizes > 0, initial=math.inf))
        self.largest, self.smallest = max(self.largest, largest), min(self.smallest, smallest)
        return position

    def _add_nonfinite(self, position: tuple[int, int]) -> None:
        self.nonfinite = min(position, self.nonfinite or position)

    def merge(self, other: Profile) -> None:
        self.rows.merge(other.rows)
        self.cols.merge(other.cols)
        self.largest = max(self.largest, other.largest)
        self.smallest = min(self.smallest, other.smallest)
        if other.nonfinite:
            self._add_nonfinite(other.nonfinite)

    def to_json(self) -> dict[str, Any]:
        def spread(axis: Spread) -> dict[str, Any]:
            counts, peaks = axis.counts.tolist(), axis.peaks.tolist()
            return {"counts": counts, "peaks": peaks, "squares": axis.squares}

        return {
            "rows": spread(self.rows),
            "cols": spread(self.cols),
            "largest": self.largest,
            "smallest": self.smallest if math.isfinite(self.smallest) else None,
            "nonfinite": self.nonfinite and list(self.nonfinite),
        }

    @classmethod
    def from_json(cls, shape: tuple[int, int], document: dict[str, Any]) -> Profile:
        rows, cols = (
            Spread(length, np.array(d["counts"], "i8"), np.array(d["peaks"], "i8"), d["squares"])
            for length, d in zip(shape, (document["rows"], document["cols"]), strict=True)
        )
        position = document["nonfinite"] and tuple(document["nonfinite"])
        return cls(rows, cols, document["largest"], document["smallest"] or math.inf, position)
