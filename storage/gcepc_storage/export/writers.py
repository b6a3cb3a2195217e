"""Streaming writers of bare matrices. Each writes a local path that nobody reads yet."""

from __future__ import annotations

import contextlib
import shutil
import tempfile
import zipfile
from typing import Any

import numpy as np

from ..matrices import sorting
from ..matrices.matrix import DENSE_TILE_WIDTH, SLAB_BYTES
from ..matrices.windowed import Windowed
from ..memory import blocks
from ..memory.blocks import sparse_dtype
from ..memory.entries import Entries, block_entries
from ..places.location import Location
from . import streams

_DENSE_CHUNK_BYTES = 4 * 2**20


def write_dense_zarr(matrix: Windowed, draft: Location, compress: bool = True) -> None:
    """A Zarr array, written in whole chunks."""
    import zarr
    from zarr.codecs import BloscCodec

    rows, cols = matrix.whole
    streams.check_dense_size(matrix)
    width = max(1, min(len(cols), DENSE_TILE_WIDTH))
    height = max(1, min(len(rows), _DENSE_CHUNK_BYTES // (width * matrix.dtype.itemsize)))
    array = zarr.create_array(
        draft.url,
        shape=matrix.shape,
        chunks=(height, width),
        dtype=matrix.dtype,
        fill_value=0,
        compressors=BloscCodec(cname="lz4") if compress else None,
    )
    chunks = max(1, SLAB_BYTES // (height * width * matrix.dtype.itemsize))
    for band, panel, block in streams.dense_windows(matrix, height, chunks * width):
        array[blocks.as_slice(band), blocks.as_slice(panel)] = block


def write_npy(matrix: Windowed, draft: Location) -> None:
    """A row-major NumPy array. Where a sparse matrix has nothing, the file has a hole."""
    streams.check_dense_size(matrix)
    (height, width), dtype = matrix.shape, matrix.dtype
    with open(draft.url, "wb") as file:
        header = {"descr": dtype.str, "fortran_order": False, "shape": (int(height), int(width))}
        np.lib.format.write_array_header_1_0(file, header)
        start = file.tell()
        for rows, cols, block in streams.dense_bands(matrix):
            file.seek(start + (rows.start * width + cols.start) * dtype.itemsize)
            file.write(np.ascontiguousarray(block, dtype).data)
        file.truncate(start + height * width * dtype.itemsize)


def write_npz(matrix: Windowed, draft: Location, compress: bool = False) -> None:
    """A CSR array for `scipy.sparse.load_npz`."""
    dtypes = streams.csr_dtypes(matrix)
    with contextlib.ExitStack() as stack:
        # A member's header holds its length, and an archive takes one member at a time.
        spools = {
            n: stack.enter_context(tempfile.TemporaryFile(dir=draft.parent.url)) for n in dtypes
        }
        for name, part in streams.csr_parts(matrix):
            spools[name].write(np.ascontiguousarray(part, dtypes[name]).data)
        method = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
        archive = stack.enter_context(zipfile.ZipFile(draft.url, "w", method))
        notes = {"format": b"csr", "shape": matrix.shape, "_is_array": True}
        for name, note in (notes | matrix.ranking.to_note()).items():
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
    with streams.open_output(draft) as file:
        layout = "coordinate" if matrix.sparse else "array"
        size_line = " ".join(map(str, sizes))
        notes = "".join(f"% {name} {note}\n" for name, note in matrix.ranking.to_note().items())
        file.write(f"%%MatrixMarket matrix {layout} {field} general\n{notes}{size_line}\n".encode())
        if matrix.sparse:
            for row, col, block in streams.by_rows(matrix):
                rows, cols, values = block_entries(row + 1, col + 1, block.sorted_indices())
                streams.write_lines(file, [rows, cols, *streams.text_numbers(values)], " ")
        else:
            with contextlib.closing(_down_the_columns(matrix)) as ordered:
                for *_, block in ordered:
                    streams.write_lines(file, streams.text_numbers(block.data), " ")


def _down_the_columns(matrix: Windowed) -> Any:
    """The transpose as sorted blocks. Reading it column by column would read each row often."""
    dtype = sparse_dtype(matrix.dtype, "The matrix")
    # A tiled matrix's own pieces leave out the zeros that no tile covers.
    batches = (block_entries(*piece) for piece in streams.by_rows(matrix))
    swapped = (Entries(cols, rows, values.astype(dtype)) for rows, cols, values in batches)
    return sorting.sorted_blocks(swapped, matrix.shape[::-1], dtype, "The matrix")
