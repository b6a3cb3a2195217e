"""Streaming writers of dense tables: a line for each row, after its name."""

from __future__ import annotations

import json
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from ..errors import InputError
from ..formats.dense.signs import OWN_CORNER
from ..formats.tables.formulas import escaped
from ..formats.tables.lines import MAX_LINE_BYTES
from ..formats.tables.names import TEXT
from ..formats.tables.parquet_table import METADATA_KEY
from ..matrices.windowed import Windowed
from ..memory import blocks
from ..places.location import Location
from .streams import check_dense_size, open_output, text_numbers
from .tables import DELIMITERS, check_names_for_text, complex_text

_CELLS_PER_WRITE = 2**19
_GROUP_BYTES = 32 * 2**20

_WIDEST_TEXT = MAX_LINE_BYTES // 64
"""So that each line can be read back."""

_MOST_COLUMN_CHUNKS = 2**18
"""Parquet's footer, which is held in memory, describes each column of each row group."""


def write_dense_table(matrix: Windowed, draft: Location, kind: str) -> None:
    """`kind` is csv, tsv or parquet."""
    check_dense_size(matrix)
    if not all(matrix.shape):
        raise InputError(f"A table cannot have the shape {matrix.shape}. Write .npy instead.")
    if kind == "parquet":
        _write_parquet(matrix, draft)
    else:
        _write_text(matrix, draft, DELIMITERS[kind])


def _bands(matrix: Windowed, height: int) -> Iterator[tuple[range, np.ndarray]]:
    rows, cols = matrix.whole
    for band in blocks.steps(rows, max(1, height)):
        block = matrix.read(band, cols)
        yield band, block.toarray() if matrix.sparse else block


def _names(matrix: Windowed, axis: int, lines: range) -> pa.Array:
    """The labels of these lines, or else their positions."""
    labels = matrix.labels[axis]
    return labels.arrow[blocks.as_slice(lines)] if labels else pa.array(np.asarray(lines))


def _too_wide(matrix: Windowed) -> InputError:
    return InputError(
        f"A matrix of shape {matrix.shape} has too many columns for such a table. Write .h5ad, "
        "which keeps the names too."
    )


def _write_text(matrix: Windowed, draft: Location, delimiter: str) -> None:
    width = matrix.shape[1]
    if width > _WIDEST_TEXT:
        raise _too_wide(matrix)
    check_names_for_text(matrix)
    with open_output(draft) as file:
        header = _quoted(_names(matrix, 1, range(width))).to_pylist()
        file.write(f"{delimiter.join([OWN_CORNER, *header])}\n".encode())
        for band, block in _bands(matrix, _CELLS_PER_WRITE // width):
            rows = pa.FixedSizeListArray.from_arrays(_as_text(block.reshape(-1)), width)
            values = pc.binary_join(rows.cast(pa.list_(pa.string())), delimiter)
            lines = pc.binary_join_element_wise(_quoted(_names(matrix, 0, band)), values, delimiter)
            file.write("\n".join([*lines.to_pylist(), ""]).encode())


def _quoted(names: pa.Array) -> pa.Array:
    if names.type != TEXT:
        return names.cast(pa.string())
    inner = pc.replace_substring(escaped(names).cast(pa.string()), '"', '""')
    return pc.binary_join_element_wise('"', inner, '"', "")


def _as_text(values: np.ndarray) -> pa.Array:
    """NaN is an empty field, as pandas and spreadsheets have it."""
    parts = text_numbers(values)
    if values.dtype.kind == "c":
        return complex_text(*parts)
    return pa.array(parts[0], mask=np.isnan(parts[0])).cast(pa.string()).fill_null("")


def _write_parquet(matrix: Windowed, draft: Location) -> None:
    import pandas as pd

    height, width = matrix.shape
    columns = _names(matrix, 1, range(width)).cast(TEXT).to_pylist()
    if matrix.dtype.kind == "c" or len(set(columns)) < width:
        raise InputError(
            "Parquet holds neither complex numbers nor two columns of one name. Use "
            'to="dense-csv" (--to dense-csv), or write .h5ad.'
        )
    group_height = max(1, _GROUP_BYTES // (width * matrix.dtype.itemsize))
    if width * -(-height // group_height) > _MOST_COLUMN_CHUNKS:
        raise _too_wide(matrix)

    def table(band: range, block: np.ndarray) -> pa.Table:
        # By way of pandas, which notes that the names are the index.
        index = _names(matrix, 0, band).to_numpy(zero_copy_only=False)
        frame = pd.DataFrame(block, index, columns, copy=False)
        found = pa.Table.from_pandas(frame, preserve_index=bool(matrix.labels[0]), nthreads=1)
        own = {METADATA_KEY: json.dumps({"dense": found.num_columns})}
        return found.replace_schema_metadata(found.schema.metadata | own)

    schema = table(range(1), np.zeros((1, width), matrix.dtype)).schema
    with pyarrow.parquet.ParquetWriter(draft.url, schema, use_dictionary=False) as writer:
        for band, block in _bands(matrix, group_height):
            writer.write_table(table(band, block))
