"""A dense table in Parquet, with a stored column for each of the matrix."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from ...errors import InputError
from ...matrices.matrix import DENSE_TILE_WIDTH
from ...messages import brief, shortened
from ...places.location import Location
from ..arrays.names import text_labels
from ..digits import EXACT_UP_TO, loses_digits, warn_of_lost_digits
from ..files import rewritten
from ..tables.names import TEXT
from ..tables.parquet_table import ParquetTable, open_parquet
from .parquet_names import row_labels
from .parquet_rows import ParquetRows
from .signs import Holds, Outline, roles

_SAMPLE_ROWS = 200
_SAMPLED_COLUMNS = 8
"""The values of later columns never decide what a table is."""

_BUFFER_BYTES = 48 * 2**20
_MOST_PER_COLUMN = 3 * 2**20
"""PyArrow holds a buffer, a page and a dictionary for each column that it is reading."""


def _dtype_of(kind: pa.DataType) -> np.dtype | None:
    if pa.types.is_dictionary(kind):
        kind = kind.value_type
    if pa.types.is_decimal(kind) or pa.types.is_null(kind):
        return np.dtype(np.float64)
    plain = pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind)
    return np.dtype(kind.to_pandas_dtype()) if plain else None


def outline_of(table: ParquetTable) -> Outline:
    types, stored = table.schema.types, table.schema.names
    sampled = [stored[at] for at in table.candidates[:_SAMPLED_COLUMNS] if at < len(stored)]
    with open_parquet(table.parts[0].location) as file:
        batches = file.iter_batches(_SAMPLE_ROWS, columns=sampled, use_threads=False)
        top = next(batches, None) if file.metadata.num_rows else None

    def values(at: int) -> list[Any]:
        held = top is not None and table.columns[at] in top.schema.names
        return top.column(table.columns[at]).to_pylist() if top and held else []

    def holds(at: int) -> Holds:
        dtype = _dtype_of(types[at]) if at < len(types) else np.dtype(np.int64)
        if dtype is None or dtype.kind in "iu":
            return Holds.TEXT if dtype is None else Holds.INTEGERS
        whole = dtype.kind == "f" and all(x is None or x % 1 == 0 for x in values(at))
        if whole and getattr(types[at], "scale", None) == 0:
            return Holds.INTEGERS
        return Holds.WHOLE_REALS if whole else Holds.FRACTIONS

    first = list(map(str, values(table.candidates[0])))
    columns = {at: holds(at) for at in table.candidates}
    return Outline(table.names, columns, len(set(first)) == len(first))


class ParquetColumns(ParquetRows):
    """The columns take their common type, and a null is NaN."""

    format = "dense Parquet table"

    def __init__(
        self,
        table: ParquetTable,
        outline: Outline,
        id: int | str | None = None,
        columns: Sequence[int | str] | None = None,
    ) -> None:
        stored = table.schema.names
        levels = [at for at in table.levels if at < len(stored)]
        # The keys of partitions are no part of the matrix, and an index names its rows.
        kept = {at: x for at, x in outline.columns.items() if at < len(stored) and at not in levels}
        if levels and id is None:
            outline = outline._replace(
                names=["" if at in levels else x for at, x in enumerate(stored)]
            )
        outline = outline._replace(columns=dict.fromkeys(levels[:1], Holds.TEXT) | kept)
        if id is None and not columns and table.own_note.get("dense") == len(stored):
            columns = list(kept)
        named, numbers = roles(outline, id, columns, str(table.location))
        if id is not None and named in table.key_positions:
            raise InputError(
                f"{table.location}: {brief(id)} is the key of its partitions, which cannot name "
                "the rows. Save it as a column, or choose another id= (--id)."
            )
        self._stored = [stored[at] for at in numbers]
        if len(set(self._stored)) < len(numbers):
            raise InputError(f"{table.location} has two columns of one name. Rename one.")
        self._find_dtype(self._survey(table, self._stored))
        self.shape = self._tops[-1], len(numbers)
        per_column = min(_MOST_PER_COLUMN, 3 * 8 * self._tallest)
        panel_width = min(len(numbers), DENSE_TILE_WIDTH, _BUFFER_BYTES // per_column)
        self._settle(panel_width, panel_width * per_column)
        names = levels if levels and id is None else [] if named is None else [named]
        rows = row_labels(table, names, self.shape[0])
        self.labels = rows, text_labels(pa.array(self._stored, TEXT))

    def _find_dtype(self, files: Iterator[Any]) -> None:
        dtypes: set[np.dtype] = set()
        rounded: dict[str, None] = {}
        for file in files:
            kinds = dict(zip(file.schema_arrow.names, file.schema_arrow.types, strict=True))
            found = {name: self._number_type(name, kinds[name]) for name in self._stored}
            dtypes |= {*found.values()}
            integers = {name for name, dtype in found.items() if dtype.kind in "biu"}
            for name in _unsure_of(file.metadata, integers):
                for batch in file.iter_batches(columns=[name], use_threads=False):
                    column = batch.column(0)
                    dtypes |= {np.dtype(np.float64)} if column.null_count else set()
                    values = column.drop_null().to_numpy(zero_copy_only=False)
                    if values.itemsize == 8 and loses_digits(values):
                        rounded[name] = None
        self.dtype = np.result_type(*dtypes)
        if rounded and self.dtype.kind in "fc":
            warn_of_lost_digits(self.location, list(rounded))

    def _number_type(self, name: str, kind: pa.DataType) -> np.dtype:
        if (dtype := _dtype_of(kind)) is None:
            raise InputError(
                f"{self.location}: the column {brief(name)} holds {shortened(str(kind), 60)}, not "
                "numbers. Choose others with columns= (--columns)."
            )
        return dtype

    def _fields(self, cols: range) -> list[str]:
        return self._stored[cols.start : cols.stop]

    def _decode(self, batch: pa.RecordBatch, cols: range, file: Location, top: int) -> np.ndarray:
        if batch.schema.names != self._fields(cols):
            raise rewritten(file)
        block = np.empty((batch.num_rows, len(cols)), self.dtype, order="F")
        for at, column in enumerate(batch.columns):
            values = _values(column)
            if not np.can_cast(values.dtype, self.dtype, "same_kind"):
                raise rewritten(file)
            block[:, at] = values
        return block


def _values(column: pa.Array) -> np.ndarray:
    if column.null_count or pa.types.is_decimal(column.type):
        column = column.cast(pa.float64(), safe=False)
    values: np.ndarray = column.to_numpy(zero_copy_only=False)
    return values


def _unsure_of(metadata: Any, integers: set[str]) -> list[str]:
    """Those whose statistics do not rule out nulls, and numbers that float64 would round."""
    places = {at: metadata.schema.column(at).path for at in range(metadata.num_columns)}
    places = {at: name for at, name in places.items() if name in integers}
    unsure: dict[str, None] = {}
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        for at, name in places.items():
            told = group.column(at).statistics
            known = told is not None and told.has_min_max and told.has_null_count
            if not known or told.null_count or max(told.max, -told.min) > EXACT_UP_TO:
                unsure[name] = None
    return list(unsure)
