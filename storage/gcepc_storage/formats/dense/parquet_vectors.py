"""A Parquet column in which each row is a list of numbers, as embeddings are kept."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError
from ...messages import brief, shortened, some_of
from ...places.location import Location
from ..files import rewritten
from ..tables.columns import position_of
from ..tables.parquet_table import ParquetTable, holds_names, open_parquet
from .parquet_names import row_labels
from .parquet_rows import ParquetRows

_BUFFER_BYTES = 8 * 2**20


def holds_vectors(kind: pa.DataType) -> bool:
    kind = getattr(kind, "storage_type", kind)
    lists = pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list
    numbers = pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean
    return any(test(kind) for test in lists) and any(test(kind.value_type) for test in numbers)


class ParquetVectors(ParquetRows):
    """The first vector gives the length. The others are checked as they are read."""

    format = "Parquet vectors"

    def __init__(
        self, table: ParquetTable, vectors: int | str | None = None, id: int | str | None = None
    ) -> None:
        self._field = _vector_field(table, vectors)
        names = _name_columns(table, id)
        dtypes = {self._dtype_in(file.schema_arrow) for file in self._survey(table, [self._field])}
        self.dtype, first = np.result_type(*dtypes), self._groups[0].file
        with open_parquet(first) as file:
            top = next(file.iter_batches(64, columns=[self._field], use_threads=False))
        self.shape = self._tops[-1], len(top.column(0)[0].as_py() or ())
        self._decode(top, self.whole[1], first, 0)
        if not self.shape[1]:
            raise self._error(first, 0, "is empty. Drop the row.")
        self._settle(self.shape[1], _BUFFER_BYTES)
        self.labels = row_labels(table, names, self.shape[0]), None

    def _dtype_in(self, schema: pa.Schema) -> np.dtype:
        kind = schema.field(self._field).type
        if not holds_vectors(kind):
            raise InputError(
                f"{self.location}: the column {brief(self._field)} holds "
                f"{shortened(str(kind), 60)}, not lists of numbers. Choose another with vectors= "
                "(--vectors)."
            )
        return np.dtype(getattr(kind, "storage_type", kind).value_type.to_pandas_dtype())

    def details(self) -> dict[str, Any]:
        return {"vectors": self._field}

    def _fields(self, cols: range) -> list[str]:
        return [self._field]

    def _error(self, file: Location, row: int, cause: str) -> InputError:
        return InputError(f"{file}, row {row} (from 0): the vector in {brief(self._field)} {cause}")

    def _decode(self, batch: pa.RecordBatch, cols: range, file: Location, top: int) -> np.ndarray:
        if not batch.num_columns:
            raise rewritten(file)
        lists, width = getattr(batch.column(0), "storage", batch.column(0)), self.shape[1]
        if lists.null_count:
            at = pc.index(lists.is_null(), True).as_py()
            raise self._error(file, top + at, "is null. Drop the row, or give it a vector.")
        lengths = pc.list_value_length(lists).to_numpy()
        if len(ragged := np.flatnonzero(lengths != width)):
            cause = f"has {lengths[ragged[0]]:,} values, but the first has {width:,}. Drop the row."
            raise self._error(file, top + ragged[0], cause)
        values = lists.flatten()
        if values.null_count and self.dtype.kind != "f":
            at = pc.index(values.is_null(), True).as_py() // width
            raise self._error(file, top + at, "lacks a value. Store floats, where a gap is NaN.")
        table: np.ndarray = values.to_numpy(zero_copy_only=False).reshape(len(lists), width)
        if not (values.null_count or np.can_cast(table.dtype, self.dtype)):
            raise rewritten(file)
        return table[:, cols.start : cols.stop]


def _vector_field(table: ParquetTable, wanted: int | str | None) -> str:
    stored, where = table.schema.names, str(table.location)
    if wanted is not None:
        return str(stored[position_of(wanted, stored, len(stored), where, "vectors")])
    found = [field.name for field in table.schema if holds_vectors(field.type)]
    if len(found) > 1:
        raise InputError(
            f"{where} has vectors in the columns {some_of([brief(name) for name in found])}. "
            "Choose one with vectors= (--vectors)."
        )
    return str(found[0])


def _name_columns(table: ParquetTable, id: int | str | None) -> list[int]:
    """That of `id`, or else the one column of text, or else a pandas index."""
    stored, where = table.schema.names, str(table.location)
    if id is not None:
        return [position_of(id, stored, len(stored), where, "id")]
    texts = [at for at, kind in enumerate(table.schema.types) if _is_text(kind)]
    if indexed := [at for at in table.levels if at in texts]:
        return table.levels if len(table.levels) > 1 else indexed
    if len(texts) > 1:
        raise InputError(
            f"{where} has text in the columns {some_of([brief(stored[at]) for at in texts])}. Say "
            "which names the rows with id= (--id)."
        )
    return texts or table.levels


def _is_text(kind: pa.DataType) -> bool:
    bytes_or_time = kind in (pa.binary(), pa.large_binary()) or pa.types.is_temporal(kind)
    return holds_names(kind) and not bytes_or_time
