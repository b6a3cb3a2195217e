"""The names of the rows of a Parquet table."""

from __future__ import annotations

import functools
import json
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...matrices import sorting
from ...matrices.labels import Labels
from ...places.location import Location
from ..arrays.names import lazy_labels
from ..tables.names import TEXT
from ..tables.parquet import uuids_as_text
from ..tables.parquet_table import UUID_TYPES, ParquetTable, open_parquet


def row_labels(table: ParquetTable, columns: Sequence[int], height: int) -> Labels | None:
    """From these columns, joined by `_`; without any, from a pandas index that is a range."""
    fields = [table.columns[at] for at in columns if at < len(table.schema)]
    if not fields:
        spans = [span for span in table.index.values() if span and len(span) == height]
        if len(table.parts) > 1 or not spans or spans[0] == range(height):
            return None
        return Labels.of(pa.array(np.asarray(spans[0], np.int64)))
    read = functools.partial(_names, table.files(), fields)
    labels = lazy_labels(height, read, str(table.location))
    unnamed = not any(table.names[at] for at in columns)
    if unnamed and pa.types.is_integer(table.schema.types[columns[0]]):
        return None if np.array_equal(labels.to_numpy(), np.arange(height)) else labels
    return labels


def batches_of(files: Sequence[Location], fields: list[str]) -> Iterator[pa.RecordBatch]:
    for location in files:
        with open_parquet(location) as file:
            if file.metadata.num_rows:
                height = sorting.BATCH_ENTRIES // 16
                yield from file.iter_batches(height, columns=fields, use_threads=False)


def as_text(column: pa.Array) -> pa.Array:
    """A null becomes the empty string, and a midnight its date."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if column.type in UUID_TYPES and not column.null_count:
        return uuids_as_text(column)
    texts = column.cast(TEXT).fill_null("")
    if pa.types.is_timestamp(column.type):
        return pc.replace_substring_regex(texts, r"( 00:00:00(\.0+)?|\.0+)$", "")
    return texts


def _names(files: Sequence[Location], fields: list[str]) -> Iterator[np.ndarray]:
    for batch in batches_of(files, fields):
        columns = [_with_periods_spelled(batch, field) for field in fields]
        names = columns[0]
        if len(fields) > 1 or names.null_count or not pa.types.is_integer(names.type):
            names = pc.binary_join_element_wise(*map(as_text, columns), pa.scalar("_", TEXT))
        yield names.to_numpy(zero_copy_only=False)


def _with_periods_spelled(batch: pa.RecordBatch, field: str) -> pa.Array:
    """pandas stores January 2020 as 600. PyArrow knows that type only once pandas has used it."""
    column, notes = batch.column(field), batch.schema.field(field).metadata or {}
    if getattr(column.type, "extension_name", "") == "pandas.period":
        column, frequency = column.storage, column.type.freq
    elif notes.get(b"ARROW:extension:name") == b"pandas.period":
        frequency = json.loads(notes[b"ARROW:extension:metadata"])["freq"]
    else:
        return column
    import pandas as pd

    periods = pd.PeriodIndex.from_ordinals(column.fill_null(0).to_numpy(), freq=frequency)
    return pc.if_else(column.is_valid(), pa.array(list(map(str, periods)), TEXT), None)
