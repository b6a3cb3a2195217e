"""What a planner needs to know of a matrix, in a size that does not grow with it."""

from __future__ import annotations

import dataclasses
import hashlib
import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..memory import blocks
from ..memory.blocks import Block

_BINS = 512

_SIGNS = np.array([[1, -1], [-1, 1]], np.int8)[
    np.unpackbits(np.frombuffer(hashlib.shake_128(b"gcepc").digest(512), np.uint8))
].ravel()
"""Part of the format: a sign for each line, repeating. Lines 2i and 2i + 1 have opposite ones."""


def _tally(lines: np.ndarray, extent: int) -> np.ndarray:
    """As `np.bincount`, whose copy to wide integers here stays in the cache."""
    step = max(2**16, 16 * extent)
    counts, wide = np.zeros(extent, np.int64), blocks.allocate(min(step, len(lines)), np.intp)
    for first in range(0, len(lines), step):
        part = wide[: len(lines) - first]
        part[:] = lines[first : first + step]
        counts += np.bincount(part, minlength=extent)
    return counts


@dataclasses.dataclass
class Spread:
    """How the entries are spread over the rows, or over the columns: the *lines* of an axis."""

    length: int
    counts: np.ndarray
    """Entries in each bin of `width` lines."""
    peaks: np.ndarray
    """For each bin, a number that no single line's count exceeds."""
    signed: np.ndarray
    """For each bin, the sum of its lines' counts times their signs. Zeros if it is not known."""
    squares: float = 0.0
    """The sum of the squared counts of lines; too low where a line was seen in pieces."""

    @classmethod
    def empty(cls, length: int) -> Spread:
        return cls(length, *np.zeros((3, min(length, _BINS)), np.int64))

    @property
    def width(self) -> int:
        return max(1, -(-self.length // _BINS))

    @property
    def edges(self) -> np.ndarray:
        return np.minimum(np.arange(len(self.counts) + 1) * self.width, self.length)

    def may_have_entries(self, lines: range) -> bool:
        return bool(self.counts[lines.start // self.width : -(-lines.stop // self.width)].any())

    def add_run(self, start: int, counts: np.ndarray) -> None:
        """Count `counts[i]` entries in line `start + i`."""
        if len(counts):
            bins = np.arange(start // self.width, (start + len(counts) - 1) // self.width + 1)
            signs = np.resize(np.roll(_SIGNS, -start % len(_SIGNS)), len(counts))
            self._add(bins, np.maximum(bins * self.width - start, 0), counts, signs)

    def add_lines(self, start: int, lines: np.ndarray, extent: int) -> None:
        """Count one entry in each line `start + lines[i]`, where `lines` are below `extent`."""
        if extent <= 4 * len(lines):
            self.add_run(start, _tally(lines, extent))
        elif len(lines):
            lines, counts = np.unique(lines, return_counts=True)
            lines = lines.astype(np.int64) + start
            bins, firsts = np.unique(lines // self.width, return_index=True)
            self._add(bins, firsts, counts, _SIGNS[lines % len(_SIGNS)])

    def _add(
        self, bins: np.ndarray, firsts: np.ndarray, counts: np.ndarray, signs: np.ndarray
    ) -> None:
        self.counts[bins] += np.add.reduceat(counts, firsts, dtype=np.int64)
        self.signed[bins] += np.add.reduceat(counts * signs, firsts, dtype=np.int64)
        self.peaks[bins] += np.maximum.reduceat(counts, firsts)
        self.squares += float(np.square(counts, dtype=np.float64).sum())

    def merge(self, other: Spread) -> None:
        self.counts += other.counts
        self.peaks += other.peaks
        self.signed += other.signed
        self.squares += other.squares

    def pairs(self, other: Spread) -> float:
        """An estimate of the sum, over the lines, of this count times the other's.

        Even bins give one part. The other is a count sketch (Alon, Matias and Szegedy) of what
        they miss: that the same lines are heavy in both, as the hubs of a graph are.
        """
        edges = self.edges
        means = [x.counts / np.maximum(np.diff(edges), 1) for x in (self, other)]
        even = float(means[0] @ other.counts)
        if not (self.signed.any() and other.signed.any()):
            return even
        unpaired = np.diff(edges % 2 * _SIGNS[(edges - 1) % len(_SIGNS)])
        rest = (self.signed - unpaired * means[0]) @ (other.signed - unpaired * means[1])
        return even + max(0.0, float(rest))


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
        elif (least := float(values.min())) > 0 and math.isfinite(most := float(values.max())):
            self.largest, self.smallest = max(self.largest, most), min(self.smallest, least)
            return None
        else:
            kind = np.float32 if values.dtype == np.float32 else np.float64
            sizes = np.abs(values, out=blocks.allocate_like(values, kind), dtype=kind)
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
            bins = {name: getattr(axis, name).tolist() for name in ("counts", "peaks", "signed")}
            return bins | {"squares": axis.squares}

        return {
            "rows": spread(self.rows),
            "cols": spread(self.cols),
            "largest": self.largest,
            "smallest": self.smallest if math.isfinite(self.smallest) else None,
            "nonfinite": self.nonfinite and list(self.nonfinite),
        }

    @classmethod
    def from_json(cls, shape: tuple[int, int], document: dict[str, Any]) -> Profile:
        def spread(length: int, d: dict[str, Any]) -> Spread:
            bins = d["counts"], d["peaks"], d.get("signed", [0] * len(d["counts"]))
            counts, peaks, signed = np.array(bins, np.int64)
            return Spread(length, counts, peaks, signed, d["squares"])

        rows, cols = map(spread, shape, (document["rows"], document["cols"]))
        position = document["nonfinite"] and tuple(document["nonfinite"])
        return cls(rows, cols, document["largest"], document["smallest"] or math.inf, position)
