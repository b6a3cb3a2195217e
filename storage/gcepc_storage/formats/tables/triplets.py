"""Triplets and edge lists: what delimited text and Parquet have in common."""

from __future__ import annotations

import abc
import dataclasses
import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from ... import blocks
from ...entries import Entries
from ...errors import InputError
from ...labels import Labels
from ..sequential import Sequential
from .columns import HOW, Choice, names_entries
from .names import Collector, finder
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
    _symmetric = False
    """Whether each entry off the diagonal stands for its mirror image too."""

    @abc.abstractmethod
    def _tables(self) -> Iterator[tuple[list[Any], Any]]:
        """The chosen columns in pieces, each with a sequence of places for `_error`.

        Names are PyArrow arrays of `large_string`, and numbers are NumPy arrays.
        """

    @abc.abstractmethod
    def _error(self, place: Any, cause: str) -> InputError: ...

    def _warn(self, doubt: str) -> None:
        warnings.warn(f"{self.location}: {doubt}", stacklevel=2)

    def _choose(self, choice: Choice) -> None:
        self._chosen = choice.positions
        if choice.doubt:
            self._warn(f"{choice.doubt}. Settle it with {HOW}.")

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
        if reading.index_base is not None:
            self._base = reading.index_base
        if reading.shape:
            self._stated, self._shape_from = reading.shape, "the shape option"
        elif all(self._named):
            self._shape_from = "the labels"
        self._shared = all(self._named) and (self._square or reading.labels == "shared")
        sample = self._scan()
        if reading == Reading() and not self._stated and len(sample) == 3:
            self._check_not_dense(sample, headed)

    def _scan(self) -> list[Any]:
        """Find what a pass can tell. Returns the top of the columns."""
        first = Collector()
        collectors = first, first if self._shared else Collector()
        self.listed, extent, dtypes = 0, [0, 0], set()
        sample: list[Any] = []
        for columns, places in self._filled_tables():
            for axis, named in enumerate(self._named):
                if named:
                    collectors[axis].add(columns[axis])
                else:
                    largest = int(self._indices(columns[axis], axis, places).max())
                    extent[axis] = max(extent[axis], largest + 1)
            self.listed += len(columns[0])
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
        height, width = self._stated or ([max(extent)] * 2 if self._square else extent)
        self.shape = rows.length if rows else height, cols.length if cols else width
        self.dtype = np.result_type(*dtypes or [np.int64])
        return sample

    def _check_not_dense(self, sample: list[list[Any]], headed: bool) -> None:
        """Warn of three columns that look less like entries than like a matrix's own columns."""
        rows, cols, values = sample
        names = [self._names[at] for at in self._chosen] if self._names else []
        if names_entries(names) or len(rows) < 2:
            return
        if self._named[0]:
            # As in a dense table with row names.
            numbers = all(re.fullmatch(r"-?\d+(\.0)?", str(x)) for x in cols + values)
            suspect = numbers and bool(names) and not headed and len(set(rows)) == len(rows)
        else:
            series = not headed and len({re.sub(r"\d+$", "#", name) for name in names[1:]}) == 1
            suspect = series or _look_dense(rows, cols, values, self.listed)
        if suspect:
            self._warn(
                "its three columns are read as row, column and value, though they may be those "
                'of a dense matrix. If they are triplets, say so with format="triplets" (--format '
                "triplets). If not, load the table with pandas or NumPy, and pass that."
            )

    def _filled_tables(self) -> Iterator[tuple[list[Any], Any]]:
        return (table for table in self._tables() if len(table[0][0]))

    def _indices(self, found: np.ndarray, axis: int, places: Any) -> np.ndarray:
        base, stop = self._base, self._stated[axis] if self._stated else blocks.MAX_DIMENSION
        if int(found.min()) >= base and int(found.max()) < stop + base:
            return found.astype(np.int64, copy=False) - base
        at = int(np.argmax((found < base) | (found >= stop + base)))
        if found[at] < base:
            cause = f"is below {base}, which is the index_base (--index-base). {USE_LABELS}"
        elif self._stated:
            cause = f"is outside the shape {self._stated}. Check shape= (--shape)"
            cause += "." if base else ", or pass index_base=1 (--index-base 1) to count from 1."
        else:
            cause = f"is beyond the longest side, {stop:,}. {USE_LABELS}"
        raise self._error(places[at], f"the {('row', 'column')[axis]} index {found[at]} {cause}")

    def batches(self) -> Iterator[Entries]:
        finders = {keys: finder(keys) for keys in set(self._keys) if keys}
        for columns, places in self._filled_tables():
            rows, cols = (
                finders[keys](found) if keys else self._indices(found, axis, places)
                for axis, (keys, found) in enumerate(zip(self._keys, columns, strict=False))
            )
            values = columns[2] if len(columns) > 2 else np.ones(len(rows), np.int64)
            outside = rows.max() >= self.shape[0] or cols.max() >= self.shape[1]
            if outside or min(rows.min(), cols.min()) < 0 or not _fits(values, self.dtype):
                raise InputError(f"{self.location} has changed since it was opened. Open it again.")
            values = values.astype(self.dtype, copy=False)
            yield Entries(rows, cols, values)
            if self._symmetric and (off := rows != cols).any():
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
            **({"symmetry": "symmetric"} if self._symmetric else {}),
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
