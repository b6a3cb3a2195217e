"""Triplets and edge lists: what delimited text and Parquet have in common."""

from __future__ import annotations

import abc
import dataclasses
import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...errors import InputError
from ...matrices.labels import Labels
from ...matrices.spelling import repeats_a_value
from ...memory import blocks
from ...memory.entries import Entries
from ..dense.signs import either
from ..files import changed
from ..sequential import Sequential
from .both_ways import both_ways
from .columns import COLUMNS_OPTION, Choice, is_series, names_entries
from .names import Collector, finder, one_list, partners_in
from .options import Reading, inapplicable

USE_LABELS = "If the indices are names or ids, pass labels=True (--labels)."

_SAMPLE_ENTRIES = 200
_ENOUGH_ENTRIES = 8
"""Among fewer, repeats and a lack of order mean nothing."""


@dataclasses.dataclass(frozen=True)
class Written:
    """What the writer of a table knows, so that opening it needs no pass and loses nothing."""

    shape: tuple[int, int]
    dtype: np.dtype
    labels: tuple[Labels | None, Labels | None]
    entries: int


class Triplets(Sequential):
    """A table of entries. Opening reads it once, to check it and find its shape, dtype and names.

    A subclass settles the attributes below, and then calls `_open`.
    """

    sparse = True
    _chosen: list[int]
    _names: list[str] | None
    _named: tuple[bool, bool] = (False, False)
    """Whether the rows, and the columns, are given by name."""
    _base = 0
    _stated: tuple[int, int] | None = None
    _shape_from = "the largest indices"
    _square = False
    """Whether the rows and the columns are the nodes of one graph."""
    _mirrored = False
    """Whether the file says that each entry off the diagonal stands for its mirror image too."""
    _both_ways = False
    """Whether the user says that an entry does, unless its mirror image is listed."""

    @abc.abstractmethod
    def _tables(self) -> Iterator[tuple[list[Any], Any]]:
        """The chosen columns in pieces, each with a sequence of places for `_error`.

        Names are PyArrow arrays of `large_string`, and numbers are NumPy arrays. A piece
        with rows but no columns lists rows that exist even if they have no entries.
        """

    @abc.abstractmethod
    def _error(self, place: Any, cause: str) -> InputError: ...

    def _warn(self, doubt: str) -> None:
        warnings.warn(f"{self.location}: {doubt}", stacklevel=2)

    def _choose(self, choice: Choice) -> None:
        self._chosen = choice.positions
        if choice.doubt:
            self._warn(f"{choice.doubt}. Settle it with {COLUMNS_OPTION}.")

    def _open(self, reading: Reading, written: Written | None, headed: bool = False) -> None:
        """With `headed`, the user has seen the names, so they are no cause for a warning."""
        if written:
            self._stated, self._shape_from = written.shape, "the matrix that was written"
            self.shape, self.dtype, self.labels = written.shape, written.dtype, written.labels
            self._keys, self.listed, self._shared = written.labels, written.entries, False
            return
        for option in "index_base", "shape":
            if all(self._named) and getattr(reading, option) is not None:
                raise inapplicable(option, f"{self.location}, whose indices are labels")
        if reading.symmetric:
            self._ask_for_symmetry(reading)
        if reading.index_base is not None:
            self._base = reading.index_base
        if reading.shape:
            self._stated, self._shape_from = reading.shape, "the shape option"
        elif all(self._named):
            self._shape_from = "the labels"
        self._shared = all(self._named) and (self._square or reading.labels == "shared")
        sample = self._scan()
        if reading == Reading() and not self._stated:
            self._check_not_dense(sample, headed)

    def _ask_for_symmetry(self, reading: Reading) -> None:
        sides = reading.shape or self._stated
        if self._named[0] != self._named[1] or (sides and sides[0] != sides[1]):
            raise InputError(
                f"{self.location}: symmetric=True (--symmetric) needs rows and columns that are "
                "the same nodes. Give a square shape= (--shape), or labels=True (--labels)."
            )
        self._square, self._both_ways = True, not self._mirrored

    def _scan(self) -> list[Any]:
        """Find what a pass can tell. Returns the top of the columns."""
        first = Collector()
        collectors = first, first if self._shared else Collector()
        self.listed, extent, dtypes = 0, [0, 0], set()
        sample: list[Any] = []
        for columns, places in self._tables():
            for axis, named in enumerate(self._named):
                if named:
                    collectors[axis].add(columns[axis])
                elif len(columns[axis]):
                    largest = int(self._indices(columns[axis], axis, places).max())
                    extent[axis] = max(extent[axis], largest + 1)
            self.listed += len(columns[1])
            if len(columns[1]):
                dtypes |= {values.dtype for values in columns[2:]}
                sample = sample or [column[:_SAMPLE_ENTRIES].tolist() for column in columns]
        if not (self.listed or self._stated):
            raise InputError(
                f"{self.location} holds no entries. If a matrix of zeros is meant, give its "
                "shape=(rows, columns) (--shape)."
            )
        rows = first.labels() if self._named[0] else None
        cols = rows if self._shared else collectors[1].labels() if self._named[1] else None
        # Unlike `labels`, these go with a pickle, which could not read the table without them.
        self.labels = self._keys = rows, cols
        if rows and self._shared and repeats_a_value(rows.arrow):
            self._keys = self._keys_by_column()
            self.labels = rows, cols = self._keys[0], self._keys[0]
        height, width = self._stated or ([max(extent)] * 2 if self._square else extent)
        self.shape = rows.length if rows else height, cols.length if cols else width
        self.dtype = np.result_type(*dtypes or [np.int64])
        return sample

    def _keys_by_column(self) -> tuple[Labels, Labels]:
        """A further pass, for a graph whose two columns may spell a node as 7 and as 7.0."""
        sources, targets = Collector(), Collector()
        for columns, _ in self._tables():
            sources.add(columns[0])
            targets.add(columns[1])
        rows, cols = sources.labels(), targets.labels()
        return one_list(rows, cols, partners_in(rows.arrow, cols.arrow))

    def _check_not_dense(self, sample: list[list[Any]], headed: bool) -> None:
        """For columns that look less like those of entries than like a matrix's own."""
        names = [self._names[at] for at in self._chosen] if self._names else []
        if names_entries(names) or self.listed < 2:
            return
        if rows := self.labels[0]:
            # Each name on one line, and numbers beside it: a dense table with its row names.
            # Leading zeros, or more digits than float64 holds, make a code.
            numbers = all(re.fullmatch(r"-?(0|[1-9]\d{0,14})(\.0+)?", str(x)) for x in sample[1])
            if numbers and rows.length == self.listed and rows.arrow.type != "int64":
                raise either(self.location)
        elif len(sample) == 3:
            series = not headed and is_series(names[1:])
            if series or _look_dense(sample[0], sample[1], sample[2], self.listed):
                self._warn(
                    "its three columns are read as row, column and value, though they may be those "
                    'of a dense matrix. Say which with format="triplets" (--format triplets) or '
                    'format="dense" (--format dense).'
                )

    def _filled_tables(self) -> Iterator[tuple[list[Any], Any]]:
        return (table for table in self._tables() if len(table[0][1]))

    def _indices(self, found: np.ndarray, axis: int, places: Any) -> np.ndarray:
        base, stop = self._base, self._stated[axis] if self._stated else blocks.MAX_DIMENSION
        if int(found.min()) >= base and int(found.max()) < stop + base:
            return found.astype(np.int64, copy=False) - base
        at = int(np.argmax((found < base) | (found >= stop + base)))
        if found[at] < base:
            cause = f"is below {base}, which is the index_base (--index-base). {USE_LABELS}"
        elif self._shape_from == "the size line":
            cause = f"is outside the shape {self._stated}. Check the size line."
        elif self._stated:
            cause = f"is outside the shape {self._stated}. Check shape= (--shape)"
            cause += "." if base else ", or pass index_base=1 (--index-base 1) to count from 1."
        else:
            cause = f"is beyond the longest side, {stop:,}. {USE_LABELS}"
        raise self._error(places[at], f"the {('row', 'column')[axis]} index {found[at]} {cause}")

    def batches(self) -> Iterator[Entries]:
        if self._both_ways:
            return both_ways(self._as_listed(), self.shape[0], self.dtype, str(self.location))
        return self._as_listed()

    def _as_listed(self) -> Iterator[Entries]:
        finders = {keys: finder(keys) for keys in set(self._keys) if keys}
        for columns, places in self._filled_tables():
            rows, cols = (
                finders[keys](found) if keys else self._indices(found, axis, places)
                for axis, (keys, found) in enumerate(zip(self._keys, columns, strict=False))
            )
            values = columns[2] if len(columns) > 2 else np.ones(len(rows), np.int64)
            outside = rows.max() >= self.shape[0] or cols.max() >= self.shape[1]
            if outside or min(rows.min(), cols.min()) < 0 or not _fits(values, self.dtype):
                raise changed(self.location)
            values = values.astype(self.dtype, copy=False)
            yield Entries(rows, cols, values)
            if self._mirrored and (off := rows != cols).any():
                yield Entries(cols, rows, values).take(off)

    def details(self) -> dict[str, Any]:
        used = [self._names[at] or at if self._names else at for at in self._chosen]
        return {
            "index_base": None if all(self._named) else self._base,
            "columns": dict(
                zip(("row", "column", "value"), [*used, None, None, None], strict=False)
            ),
            "shape": list(self.shape),
            "shape_from": self._shape_from,
            **({"labels": "shared" if self._shared else True} if any(self._named) else {}),
            **({"symmetry": "symmetric"} if self._mirrored or self._both_ways else {}),
        }

    def __repr__(self) -> str:
        used = ", ".join(str(c) for c in self.details()["columns"].values() if c is not None)
        indices = "labelled" if any(self._named) else f"{self._base}-based"
        return f"{super().__repr__()[:-1]}, {indices}, columns ({used})>"


def _look_dense(rows: list[int], cols: list[int], values: list[Any], listed: int) -> bool:
    """Whether the first of `listed` lines are unlike entries, and their three columns alike."""
    repeats = len(rows) - len(set(zip(rows, cols, strict=True)))
    enough = len(rows) >= _ENOUGH_ENTRIES
    if enough and 3 * repeats >= len(rows):
        return True
    if not all(x.imag == 0 and x.real >= 0 and x.real % 1 == 0 for x in values):
        return False
    low, _, high = sorted(max(x.real for x in column) for column in (rows, cols, values))
    if 0 in values and (repeats or high <= 3 * low):
        return True
    if len(rows) < 3 or high > 2 * low or len(set(values)) == 1:
        return False
    # The values span what the indices span. Entries would fill most lines, and each place once.
    shuffled = enough and rows != sorted(rows) and cols != sorted(cols)
    return 2 * listed < low or (shuffled and (listed < low or repeats > 0))


def _fits(values: np.ndarray, dtype: np.dtype) -> bool:
    """Whether `dtype` holds the values. Those of a narrow type are read in a wider one."""
    if np.result_type(values, dtype) == dtype:
        return True
    if values.dtype.kind == "c" != dtype.kind:
        return False
    with np.errstate(all="ignore"):
        return np.array_equal(values.astype(dtype), values, equal_nan=True)
