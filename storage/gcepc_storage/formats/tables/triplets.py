"""Triplets and edge lists, in delimited text and in Parquet."""

from __future__ import annotations

import abc
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from ... import blocks
from ...errors import InputError
from ...location import Location
from ...store.sorting import BATCH_ENTRIES, Entries
from ..files import naming_damage, open_random
from ..sequential import Sequential
from . import fields
from .columns import choose_columns
from .lines import TextFile
from .sniffing import sniff


class Triplets(Sequential):
    """A table of entries. Opening reads it once, to check it and to find its shape and dtype."""

    sparse = True
    _chosen: list[int]
    _names: list[str] | None

    @abc.abstractmethod
    def _tables(self) -> Iterator[tuple[list[np.ndarray], Any]]:
        """The chosen columns in pieces, each with a sequence of places for `_error`."""

    @abc.abstractmethod
    def _error(self, place: Any, cause: str) -> InputError: ...

    def _scan(self, index_base: int | None, shape: tuple[int, int] | None) -> None:
        self._base, self._stated = index_base or 0, shape
        self.listed, extent, dtypes = 0, (0, 0), set()
        for rows, cols, values in self._entries():
            self.listed += len(rows)
            extent = max(extent[0], int(rows.max()) + 1), max(extent[1], int(cols.max()) + 1)
            dtypes.add(values.dtype)
        if not (self.listed or shape):
            raise InputError(
                f"{self.location} holds no entries. If a matrix of zeros is meant, give its "
                "shape=(rows, columns) (--shape)."
            )
        self.shape = shape or extent
        self.dtype = np.result_type(*dtypes or [np.int64])

    def _entries(self) -> Iterator[Entries]:
        for columns, places in self._tables():
            if len(columns[0]):
                rows, cols = (self._indices(columns[axis], axis, places) for axis in (0, 1))
                ones = len(columns) == 2
                yield Entries(rows, cols, np.ones(len(rows), np.int64) if ones else columns[2])

    def _indices(self, found: np.ndarray, axis: int, places: Any) -> np.ndarray:
        base, stop = self._base, self._stated[axis] if self._stated else blocks.MAX_DIMENSION
        if int(found.min()) >= base and int(found.max()) < stop + base:
            return found.astype(np.int64, copy=False) - base
        at = int(np.argmax((found < base) | (found >= stop + base)))
        if found[at] < base:
            cause = f"is below {base}, which is the index_base (--index-base)."
        elif self._stated:
            cause = f"is outside the shape {self._stated}. Check shape= (--shape)"
            cause += "." if base else ", or pass index_base=1 (--index-base 1) to count from 1."
        else:
            cause = f"is beyond the longest side, {stop:,}. Renumber the indices from 0."
        raise self._error(places[at], f"the {('row', 'column')[axis]} index {found[at]} {cause}")

    def batches(self) -> Iterator[Entries]:
        for rows, cols, values in self._entries():
            outside = rows.max() >= self.shape[0] or cols.max() >= self.shape[1]
            if outside or np.result_type(values, self.dtype) != self.dtype:
                raise InputError(f"{self.location} has changed since it was opened. Open it again.")
            yield Entries(rows, cols, values.astype(self.dtype, copy=False))

    def details(self) -> dict[str, Any]:
        used = [self._names[at] or at if self._names else at for at in self._chosen]
        return {
            "index_base": self._base,
            "columns": dict(
                zip(("row", "column", "value"), [*used, None, None, None], strict=False)
            ),
            "shape": list(self.shape),
            "shape_from": "the shape option" if self._stated else "the largest indices",
        }

    def __repr__(self) -> str:
        used = ", ".join(str(c) for c in self.details()["columns"].values() if c is not None)
        return f"{super().__repr__()[:-1]}, {self._base}-based, columns ({used})>"


class TextTriplets(Triplets):
    format = "text triplets"

    def __init__(
        self,
        file: TextFile,
        columns: Sequence[int | str] | None = None,
        index_base: int | None = None,
        shape: tuple[int, int] | None = None,
        header: bool | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
    ) -> None:
        self._file, self.location, self._decimal = file, file.location, decimal
        by_name = any(isinstance(column, str) for column in columns or ())
        self._head = head = sniff(file, delimiter, header, by_name)
        self._names, self._chosen = head.names, []
        if head.width:
            candidates = [at for at in range(head.width) if at not in head.blank]
            where = f"{self.location}, line {head.first_line}"
            self._chosen = choose_columns(columns, head.names, candidates, where)
        self._scan(index_base, shape)

    def details(self) -> dict[str, Any]:
        given = {"decimal": self._decimal} if self._decimal else {}
        head = {"delimiter": self._head.delimiter, "first_line": self._head.first_line}
        return super().details() | head | given

    def _error(self, place: Any, cause: str) -> InputError:
        return self._file.error(place, cause)

    def _tables(self) -> Iterator[tuple[list[np.ndarray], Any]]:
        head = self._head
        if not head.width:
            return
        kinds = dict(zip(self._chosen, (fields.INDEX, fields.INDEX, fields.NUMBER), strict=False))
        expected = (
            f"the table has {head.width} columns, of which {', '.join(map(str, self._chosen))} "
            "(from 0) must hold numbers. Correct the line, or see the options columns=, header= "
            "and delimiter= (--columns, --header, --delimiter)."
        )
        layout = fields.Layout(head.delimiter, head.width, kinds, self._decimal, expected)
        yield from map(
            fields.TableParser(self._file, layout).parse, self._file.chunks(head.first_line)
        )


class ParquetTriplets(Triplets):
    """One Parquet file, or the `parts` of a folder, which have the same columns."""

    format = "Parquet triplets"

    def __init__(
        self,
        location: Location,
        parts: Sequence[Location],
        columns: Sequence[int | str] | None = None,
        index_base: int | None = None,
        shape: tuple[int, int] | None = None,
    ) -> None:
        self.location, self._parts = location, parts
        with open_random(parts[0]) as stream, naming_damage(parts[0], "Parquet"):
            self._stored = pyarrow.parquet.ParquetFile(stream).schema_arrow.names
        unnamed = "__index_level_", "__null_dask_index__"
        self._names = ["" if name.startswith(unnamed) else name for name in self._stored]
        candidates = [at for at, name in enumerate(self._names) if name]
        if len(candidates) < 2:
            raise InputError(f"{location} needs two columns, for the row and the column index.")
        self._chosen = choose_columns(columns, self._names, candidates, str(location))
        self._scan(index_base, shape)

    def _error(self, place: Any, cause: str) -> InputError:
        return InputError(f"{self._parts[place[0]]}, row {place[1]} (from 0): {cause}")

    def _tables(self) -> Iterator[tuple[list[np.ndarray], Any]]:
        names = [self._stored[at] for at in self._chosen]
        for number, part in enumerate(self._parts):
            with open_random(part) as stream, naming_damage(part, "Parquet"):
                # A buffer keeps PyArrow from reading a whole row group at once.
                file = pyarrow.parquet.ParquetFile(stream, buffer_size=2**20, pre_buffer=False)
                start = 0
                for batch in file.iter_batches(BATCH_ENTRIES, columns=names, use_threads=False):
                    rows = np.arange(start, start + batch.num_rows)
                    places = np.column_stack([np.full_like(rows, number), rows])
                    start += batch.num_rows
                    yield (
                        [self._column(batch, n, at < 2, places) for at, n in enumerate(names)],
                        places,
                    )

    def _column(self, batch: pa.RecordBatch, name: str, index: bool, places: Any) -> np.ndarray:
        column = batch.column(name)
        if pa.types.is_dictionary(column.type):
            column = column.dictionary_decode()
        if pa.types.is_decimal(column.type):
            column = column.cast(pa.float64())
        if column.null_count:
            at = int(np.argmax(column.is_null().to_numpy(zero_copy_only=False)))
            raise self._error(places[at], f"{name!r} is null. Drop the row, or fill it in.")
        found: np.ndarray = column.to_numpy(zero_copy_only=False)
        if found.dtype.kind not in ("iuf" if index else "biuf"):
            raise InputError(
                f"{self.location}: the column {name!r} holds {column.type}, not numbers. Choose "
                "others with columns= (--columns)."
            )
        if not index:
            wider: dict[str, Any] = {"b": np.int64, "f": np.result_type(found, np.float32)}
            return found.astype(wider.get(found.dtype.kind, blocks.summing_dtype(found.dtype)))
        if found.dtype.kind == "f":
            found = found.astype(np.float64)
            if (wrong := ~np.isfinite(found) | (found != np.floor(found))).any():
                at = int(np.argmax(wrong))
                raise self._error(places[at], f"the index {found[at]} is not a whole number.")
        return found
