"""The names of the rows of a Parquet table."""

from __future__ import annotations

import functools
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
        names = batch.column(fields[0])
        if len(fields) > 1 or names.null_count or not pa.types.is_integer(names.type):
            texts = (as_text(batch.column(field)) for field in fields)
            names = pc.binary_join_element_wise(*texts, pa.scalar("_", TEXT))
        yield names.to_numpy(zero_copy_only=False)
