"""What the writers share: a matrix in the orders that files want, and lines of text."""

from __future__ import annotations

import bz2
import functools
import gzip
import os
from collections.abc import Iterator, Sequence
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..matrices.matrix import SLAB_BYTES
from ..matrices.windowed import Windowed
from ..memory import blocks
from ..memory.blocks import Block, sparse_dtype
from ..places.location import Location

MAX_DENSE_CELLS = 2**40
"""The most cells of a sparse matrix that are written densely: 8 TiB of float64."""

ROWS_PER_STEP = 2**18

_LINES_PER_WRITE = 2**18
_COMPRESSORS: dict[str, Any] = {
    # Higher levels take several times as long, for about a tenth less.
    ".gz": functools.partial(gzip.open, compresslevel=1),
    ".bz2": bz2.open,
}


def by_rows(matrix: Windowed) -> Iterator[tuple[int, int, Block]]:
    """Pieces in row-major order, which the matrix's own `pieces` need not keep."""
    return Windowed.pieces(matrix, *matrix.whole)


def csr_parts(matrix: Windowed) -> Iterator[tuple[str, np.ndarray]]:
    """Consecutive parts of the arrays of the matrix as sorted CSR, each with its array's name."""
    dtype, rows, entries = sparse_dtype(matrix.dtype, "The matrix"), 0, 0

    def offsets_until(stop: int) -> Iterator[tuple[str, np.ndarray]]:
        for gap in blocks.steps(range(rows, stop), ROWS_PER_STEP):
            yield "indptr", np.full(len(gap), entries)

    for row, col, piece in by_rows(matrix):
        block = sp.csr_array(blocks.cast(piece, dtype)).sorted_indices()
        yield from offsets_until(row)
        # A very long row comes in several pieces, of which only the first begins it.
        yield "indptr", block.indptr[max(0, rows - row) : -1] + np.int64(entries)
        yield "indices", block.indices + np.int64(col)
        yield "data", block.data
        rows, entries = row + block.shape[0], entries + block.nnz
    yield from offsets_until(matrix.shape[0] + 1)


def csr_dtypes(matrix: Windowed) -> dict[str, np.dtype]:
    """Both index arrays get one type, since some of SciPy's routines need that."""
    scans = blocks.steps(matrix.whole[0], ROWS_PER_STEP)
    most = sum(
        int(matrix.row_counts(matrix.occupied_rows(s), matrix.whole[1]).sum()) for s in scans
    )
    index = blocks.index_dtype(most, *matrix.shape)
    return {"data": sparse_dtype(matrix.dtype, "The matrix"), "indices": index, "indptr": index}


def dense_windows(
    matrix: Windowed, height: int, width: int
) -> Iterator[tuple[range, range, np.ndarray]]:
    """The matrix as arrays of this size, without those in which nothing is stored."""
    rows, cols = matrix.whole
    for band in blocks.steps(rows, height):
        if not matrix.occupied_rows(band):
            continue
        for panel in blocks.steps(cols, width):
            block = matrix.read(band, panel)
            if blocks.values(block).size:
                yield band, panel, block.toarray() if matrix.sparse else block


def dense_bands(matrix: Windowed) -> Iterator[tuple[range, range, np.ndarray]]:
    """Windows that are each one stretch of a row-major array: whole rows, or a part of one."""
    cells = SLAB_BYTES // matrix.dtype.itemsize
    return dense_windows(matrix, max(1, cells // max(1, matrix.shape[1])), cells)


def check_dense_size(matrix: Windowed) -> None:
    if matrix.sparse and matrix.shape[0] * matrix.shape[1] > MAX_DENSE_CELLS:
        raise InputError(
            f"A sparse matrix of shape {matrix.shape} has more than {MAX_DENSE_CELLS:,} cells, too "
            'many to write densely. Write .npz or .h5ad, or use to="csr-zarr" (--to csr-zarr).'
        )


def compresses(file: Location) -> bool:
    """Whether `open_output` compresses a file of this name."""
    return os.path.splitext(file.name)[1].lower() in _COMPRESSORS


def open_output(draft: Location) -> IO[bytes]:
    """A new file, compressed as its name says."""
    opener = _COMPRESSORS.get(os.path.splitext(draft.name)[1].lower(), open)
    file: IO[bytes] = opener(draft.url, "wb")
    return file


def text_numbers(values: np.ndarray) -> list[np.ndarray]:
    """The values, or their real and imaginary parts, in the type that they are printed from."""
    # Readers parse text as float64, so the shortest digits of a float32 would change its value.
    wide = {"f": np.float64, "c": np.float64, "u": np.uint64}.get(values.dtype.kind, np.int64)
    parts = [values.real, values.imag] if values.dtype.kind == "c" else [values]
    return [part.astype(wide) for part in parts]


def write_lines(file: IO[bytes], columns: Sequence[Any], delimiter: str) -> None:
    import pyarrow as pa
    import pyarrow.csv

    def arrow(column: Any) -> Any:
        if not isinstance(column, np.ndarray):
            return column
        # Arrow's own conversion would import pandas, which takes longer than a small job.
        kind, content = pa.from_numpy_dtype(column.dtype), np.ascontiguousarray(column)
        return pa.Array.from_buffers(kind, len(column), [None, pa.py_buffer(content)])

    table = pa.Table.from_arrays(list(map(arrow, columns)), list(map(str, range(len(columns)))))
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter=delimiter)
    for batch in table.to_batches(_LINES_PER_WRITE):
        text = pa.BufferOutputStream()
        pyarrow.csv.write_csv(batch, text, options)
        file.write(text.getvalue())
