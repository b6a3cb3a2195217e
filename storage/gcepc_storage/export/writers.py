"""Streaming writers of other tools' formats. Each writes a local path that nobody reads yet."""

from __future__ import annotations

import bz2
import contextlib
import functools
import gzip
import json
import os
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from .. import blocks
from ..blocks import Block, sparse_dtype
from ..errors import InputError
from ..location import Location
from ..matrix import DENSE_TILE_WIDTH, SLAB_BYTES, Windowed
from ..store import sorting
from ..store.chunks import ArrayWriter, group_metadata

MAX_DENSE_CELLS = 2**40
"""The most cells of a sparse matrix that are written densely: 8 TiB of float64."""

_DENSE_CHUNK_BYTES = 4 * 2**20
_ROWS_PER_STEP = 2**18
_LINES_PER_WRITE = 2**18


def _by_rows(matrix: Windowed) -> Iterator[tuple[int, int, Block]]:
    """Pieces in row-major order, which the matrix's own `pieces` need not keep."""
    return Windowed.pieces(matrix, *matrix.whole)


def _csr_parts(matrix: Windowed) -> Iterator[tuple[str, np.ndarray]]:
    """Consecutive parts of the arrays of the matrix as sorted CSR, each with its array's name."""
    dtype, rows, entries = sparse_dtype(matrix.dtype, "The matrix"), 0, 0

    def offsets_until(stop: int) -> Iterator[tuple[str, np.ndarray]]:
        for gap in blocks.steps(range(rows, stop), _ROWS_PER_STEP):
            yield "indptr", np.full(len(gap), entries)

    for row, col, piece in _by_rows(matrix):
        block = sp.csr_array(blocks.cast(piece, dtype)).sorted_indices()
        yield from offsets_until(row)
        # A very long row comes in several pieces, of which only the first begins it.
        yield "indptr", block.indptr[max(0, rows - row) : -1] + np.int64(entries)
        yield "indices", block.indices + np.int64(col)
        yield "data", block.data
        rows, entries = row + block.shape[0], entries + block.nnz
    yield from offsets_until(matrix.shape[0] + 1)


def _csr_dtypes(matrix: Windowed) -> dict[str, np.dtype]:
    """Both index arrays get one type, since some of SciPy's routines need that."""
    scans = blocks.steps(matrix.whole[0], _ROWS_PER_STEP)
    most = sum(
        int(matrix.row_counts(matrix.occupied_rows(s), matrix.whole[1]).sum()) for s in scans
    )
    index = blocks.index_dtype(most, *matrix.shape)
    return {"data": sparse_dtype(matrix.dtype, "The matrix"), "indices": index, "indptr": index}


def write_csr_zarr(matrix: Windowed, draft: Location) -> None:
    """An AnnData store whose `X` is CSR, and whose rows and columns are named by their numbers."""
    import zarr

    def group(at: Location, kind: str, version: str, **more: Any) -> None:
        attributes = {"encoding-type": kind, "encoding-version": version, **more}
        (at / "zarr.json").write(json.dumps(group_metadata(attributes)).encode())

    writers = {
        name: ArrayWriter(draft / "X" / name, (), dtype, guard=lambda: None)
        for name, dtype in _csr_dtypes(matrix).items()
    }
    for name, part in _csr_parts(matrix):
        writers[name].append(part)
    for writer in writers.values():
        writer.close()
    group(draft / "X", "csr_matrix", "0.1.0", shape=list(matrix.shape))
    for axis, lines in zip(("obs", "var"), matrix.whole, strict=True):
        group(draft / axis, "dataframe", "0.2.0", **{"_index": "_index", "column-order": []})
        labels = zarr.create_array(
            (draft / axis / "_index").url,
            shape=(len(lines),),
            chunks=(max(1, min(len(lines), _ROWS_PER_STEP)),),
            dtype=str,
            attributes={"encoding-type": "string-array", "encoding-version": "0.2.0"},
        )
        for step in blocks.steps(lines, _ROWS_PER_STEP):
            labels[blocks.as_slice(step)] = np.arange(step.start, step.stop).astype("T")
    group(draft, "anndata", "0.1.0")


def write_dense_zarr(matrix: Windowed, draft: Location) -> None:
    """A Zarr array, written in whole chunks."""
    import zarr
    from zarr.codecs import BloscCodec

    rows, cols = matrix.whole
    if matrix.sparse and len(rows) * len(cols) > MAX_DENSE_CELLS:
        raise InputError(
            f"A sparse matrix of shape {matrix.shape} has more than {MAX_DENSE_CELLS:,} cells, too "
            'many to write densely. Use to="csr-zarr" (--to csr-zarr).'
        )
    width = max(1, min(len(cols), DENSE_TILE_WIDTH))
    height = max(1, min(len(rows), _DENSE_CHUNK_BYTES // (width * matrix.dtype.itemsize)))
    array = zarr.create_array(
        draft.url,
        shape=matrix.shape,
        chunks=(height, width),
        dtype=matrix.dtype,
        fill_value=0,
        compressors=BloscCodec(cname="lz4"),
    )
    chunks = max(1, SLAB_BYTES // (height * width * matrix.dtype.itemsize))
    for band in blocks.steps(rows, height):
        if not matrix.occupied_rows(band):
            continue
        for panel in blocks.steps(cols, chunks * width):
            block = matrix.read(band, panel)
            if blocks.values(block).size:
                dense = block.toarray() if matrix.sparse else block
                array[blocks.as_slice(band), blocks.as_slice(panel)] = dense


def write_npz(matrix: Windowed, draft: Location) -> None:
    """A CSR array for `scipy.sparse.load_npz`, without compression."""
    dtypes = _csr_dtypes(matrix)
    with contextlib.ExitStack() as stack:
        # A member's header holds its length, and an archive takes one member at a time.
        spools = {
            n: stack.enter_context(tempfile.TemporaryFile(dir=draft.parent.url)) for n in dtypes
        }
        for name, part in _csr_parts(matrix):
            spools[name].write(np.ascontiguousarray(part, dtypes[name]).data)
        archive = stack.enter_context(zipfile.ZipFile(draft.url, "w"))
        for name, note in {"format": b"csr", "shape": matrix.shape, "_is_array": True}.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.lib.format.write_array(member, np.asarray(note), allow_pickle=False)
        for name, spool in spools.items():
            length = spool.tell() // dtypes[name].itemsize
            header = {"descr": dtypes[name].str, "fortran_order": False, "shape": (length,)}
            spool.seek(0)
            with spool, archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array_header_1_0(member, header)
                shutil.copyfileobj(spool, member, 2**20)


def write_mtx(matrix: Windowed, draft: Location) -> None:
    """Matrix Market: coordinate if sparse and array if dense, compressed as the name says."""
    kind = matrix.dtype.kind
    field = {"f": "real", "c": "complex"}.get(kind, "integer")
    if matrix.dtype == np.uint64 and any(
        blocks.values(block).max(initial=0) >= 2**63 for *_, block in matrix.pieces(*matrix.whole)
    ):
        field = "unsigned-integer"
    sizes = list(matrix.shape)
    if matrix.sparse:
        sizes.append(sum(block.nnz for *_, block in matrix.pieces(*matrix.whole)))
    openers: dict[str, Any] = {
        ".gz": functools.partial(gzip.open, compresslevel=4),
        ".bz2": bz2.open,
    }
    with openers.get(os.path.splitext(draft.name)[1].lower(), open)(draft.url, "wb") as file:
        layout = "coordinate" if matrix.sparse else "array"
        size_line = " ".join(map(str, sizes))
        file.write(f"%%MatrixMarket matrix {layout} {field} general\n{size_line}\n".encode())
        if matrix.sparse:
            for row, col, block in _by_rows(matrix):
                rows, cols, values = sorting.block_entries(row + 1, col + 1, block.sorted_indices())
                _write_lines(file, [rows, cols], values)
        else:
            with contextlib.closing(_down_the_columns(matrix)) as ordered:
                for *_, block in ordered:
                    _write_lines(file, [], block.data)


def _down_the_columns(matrix: Windowed) -> Any:
    """The transpose as sorted blocks. Reading it column by column would read each row often."""
    dtype = sparse_dtype(matrix.dtype, "The matrix")
    # A tiled matrix's own pieces leave out the zeros that no tile covers.
    batches = (sorting.block_entries(*piece) for piece in _by_rows(matrix))
    swapped = (sorting.Entries(cols, rows, values.astype(dtype)) for rows, cols, values in batches)
    return sorting.sorted_blocks(swapped, matrix.shape[::-1], dtype, "The matrix")


def _write_lines(file: IO[bytes], indices: Iterable[np.ndarray], values: np.ndarray) -> None:
    import pyarrow as pa
    import pyarrow.csv

    # Readers parse text as float64, so the shortest digits of a float32 would change its value.
    wide = {"f": np.float64, "c": np.float64, "u": np.uint64}.get(values.dtype.kind, np.int64)
    parts = [values.real, values.imag] if values.dtype.kind == "c" else [values]
    columns = [*indices, *(part.astype(wide) for part in parts)]
    table = pa.table(columns, names=[str(at) for at in range(len(columns))])
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter=" ")
    for batch in table.to_batches(_LINES_PER_WRITE):
        text = pa.BufferOutputStream()
        pyarrow.csv.write_csv(batch, text, options)
        file.write(text.getvalue())
