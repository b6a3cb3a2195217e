"""Streaming writers of tables, which list each entry's row, column and value."""

from __future__ import annotations

import itertools
import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from ..errors import InputError
from ..formats.tables.columns import OWN_NAMES
from ..formats.tables.formulas import escaped
from ..formats.tables.lines import TextFile
from ..formats.tables.names import TEXT
from ..formats.tables.parquet import COMPLEX_PARTS, ParquetTriplets
from ..formats.tables.parquet_table import METADATA_KEY, ParquetTable
from ..formats.tables.text_triplets import TextTriplets
from ..formats.tables.triplets import Triplets, Written
from ..matrices import sorting
from ..matrices.ranking import Order, Ranking
from ..matrices.windowed import Windowed
from ..memory import blocks
from ..memory.entries import Entries, block_entries, joined
from ..places.location import Location
from .streams import by_rows, open_output, text_numbers, write_lines

DELIMITERS = {"csv": ",", "tsv": "\t"}


def write_table(matrix: Windowed, draft: Location, format: str) -> Written:
    dtype = blocks.sparse_dtype(matrix.dtype, "The matrix")
    if format == "parquet":
        entries = _write_parquet(matrix, dtype, draft)
    else:
        entries = _write_text(matrix, dtype, draft, DELIMITERS[format])
    return Written(matrix.shape, dtype, matrix.labels, entries)


def open_written(location: Location, format: str, written: Written) -> Triplets:
    """The table as a matrix, without a pass over it."""
    if format == "parquet":
        return ParquetTriplets(ParquetTable(location), written)
    return TextTriplets(TextFile(location), delimiter=DELIMITERS[format], written=written)


def names_repeat(matrix: Windowed) -> bool:
    """Whether a table cannot tell all the rows, or all the columns, apart."""
    unknown = (labels for labels in matrix.labels if labels and not labels.keyed)
    return any(len(pc.unique(labels.arrow)) < labels.length for labels in unknown)


def check_names_for_text(matrix: Windowed) -> None:
    texts = (labels.arrow.cast(TEXT) for labels in matrix.labels if labels)
    if any(pc.match_substring(names, "\0").true_count for names in texts):
        raise InputError("A label holds a zero byte, which text cannot. Write .parquet instead.")


def _batches(matrix: Windowed, dtype: np.dtype) -> Iterator[Entries]:
    """What the matrix stores, in the order of the table."""

    order = matrix.ranking.order

    def pieces() -> Iterator[Entries]:
        # A very long row comes in several pieces, which have to be ranked together.
        for _, group in itertools.groupby(by_rows(matrix), key=lambda piece: piece[0]):
            found = (
                block_entries(row, col, block.sorted_indices() if matrix.sparse else block)
                for row, col, block in group
            )
            yield from [_ranked(joined(found, dtype), order)] if matrix.best_first else found

    for batch in sorting.regrouped(pieces(), dtype, sorting.BATCH_ENTRIES // 2):
        for step in blocks.steps(range(len(batch.rows)), sorting.BATCH_ENTRIES):
            yield batch.take(blocks.as_slice(step))


def _ranked(entries: Entries, order: Order) -> Entries:
    """Each row from its best value down. The sort is stable, so ties stay in order."""
    table = pa.table({"row": entries.rows, "value": order.merits(entries.values.real)})
    places = pc.sort_indices(table, sort_keys=[("row", "ascending"), ("value", "descending")])
    return entries.take(places.to_numpy())


def _indices(batch: Entries, names: list[pa.Array | None]) -> list[pa.Array]:
    """The columns `row` and `column`. More tools know plain strings than large ones."""
    found = [
        pa.array(at, pa.int64()) if known is None else known.take(at)
        for known, at in zip(names, batch, strict=False)
    ]
    return [column.cast(pa.string()) if column.type == TEXT else column for column in found]


def _write_parquet(matrix: Windowed, dtype: np.dtype, draft: Location) -> int:
    names = [labels.arrow if labels else None for labels in matrix.labels]
    note: dict[str, Any] = {"shape": matrix.shape, "labels": [known is not None for known in names]}
    if matrix.ranking != Ranking():
        note["ranking"] = matrix.ranking.to_json()

    def table(batch: Entries) -> pa.Table:
        values: Any = batch.values
        if dtype.kind == "c":
            values = pa.StructArray.from_arrays([values.real, values.imag], COMPLEX_PARTS)
        columns = [*_indices(batch, names), values]
        return pa.table(columns, names=OWN_NAMES, metadata={METADATA_KEY: json.dumps(note)})

    count, schema = 0, table(joined([], dtype)).schema
    # Values seldom repeat, and trying a dictionary on them takes longer than writing them.
    with pyarrow.parquet.ParquetWriter(draft.url, schema, use_dictionary=OWN_NAMES[:2]) as writer:
        for batch in _batches(matrix, dtype):
            writer.write_table(table(batch))
            count += len(batch.rows)
    return count


def _write_text(matrix: Windowed, dtype: np.dtype, draft: Location, delimiter: str) -> int:
    # PyArrow quotes all text and no number, which is how our reader tells labels from indices.
    names = [escaped(labels.arrow.cast(TEXT)) if labels else None for labels in matrix.labels]
    check_names_for_text(matrix)
    count = 0
    with open_output(draft) as file:
        file.write(f"{delimiter.join(OWN_NAMES)}\n".encode())
        for batch in _batches(matrix, dtype):
            parts = text_numbers(batch.values)
            values = complex_text(*parts) if dtype.kind == "c" else parts[0]
            write_lines(file, [*_indices(batch, names), values], delimiter)
            count += len(batch.rows)
    return count


def complex_text(real: np.ndarray, imag: np.ndarray) -> pa.Array:
    """As Python's `complex` reads them, such as (1-2j)."""
    first, second = (pa.array(part).cast(pa.string()) for part in (real, imag))
    sign = pc.if_else(pc.starts_with(second, "-"), "", "+")
    return pc.binary_join_element_wise("(", first, sign, second, "j)", "")
