"""Streaming writers of AnnData, in Zarr and in HDF5. Neither needs the anndata package."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import blocks
from ..errors import InputError, MissingDependencyError
from ..location import Location
from ..store.chunks import ArrayWriter, group_metadata
from ..windowed import Windowed
from .streams import ROWS_PER_STEP, csr_dtypes, csr_parts, dense_bands

_AXES = "obs", "var"
_HDF5_CHUNK_ENTRIES = 2**16


def _encoding(kind: str, version: str, **more: Any) -> dict[str, Any]:
    return {"encoding-type": kind, "encoding-version": version, **more}


def _names(matrix: Windowed, axis: int) -> Iterator[tuple[slice, np.ndarray]]:
    """The labels as text, or else the numbers of the lines, in consecutive parts."""
    labels = matrix.labels[axis]
    for step in blocks.steps(matrix.whole[axis], ROWS_PER_STEP):
        part = blocks.as_slice(step)
        names = labels.arrow[part].to_numpy(False) if labels else np.arange(step.start, step.stop)
        yield part, names.astype("T")


def write_csr_zarr(matrix: Windowed, draft: Location) -> None:
    """An AnnData store whose `X` is CSR."""
    import zarr

    def group(at: Location, attributes: dict[str, Any]) -> None:
        (at / "zarr.json").write(json.dumps(group_metadata(attributes)).encode())

    writers = {
        name: ArrayWriter(draft / "X" / name, (), dtype, guard=lambda: None)
        for name, dtype in csr_dtypes(matrix).items()
    }
    for name, part in csr_parts(matrix):
        writers[name].append(part)
    for writer in writers.values():
        writer.close()
    group(draft / "X", _encoding("csr_matrix", "0.1.0", shape=list(matrix.shape)))
    for axis, (name, length) in enumerate(zip(_AXES, matrix.shape, strict=True)):
        group(draft / name, _encoding("dataframe", "0.2.0", _index="_index") | {"column-order": []})
        index = zarr.create_array(
            (draft / name / "_index").url,
            shape=(length,),
            chunks=(max(1, min(length, ROWS_PER_STEP)),),
            dtype=str,
            attributes=_encoding("string-array", "0.2.0"),
        )
        for lines, names in _names(matrix, axis):
            index[lines] = names
    group(draft, _encoding("anndata", "0.1.0"))


def import_h5py(target: Location) -> Any:
    try:
        import h5py
    except ImportError:
        raise MissingDependencyError(
            f"Writing {target.name} needs h5py. Install the extra 'hdf5' of gcepc-dask."
        ) from None
    return h5py


def write_h5ad(matrix: Windowed, draft: Location) -> None:
    """An AnnData file whose `X` is CSR if the matrix is sparse, and an array if it is dense."""
    h5py = import_h5py(draft)
    # Nobody else knows the draft, and some network file systems have no locks.
    with h5py.File(draft.url, "w", locking=False) as file:
        file.attrs.update(_encoding("anndata", "0.1.0"))
        for axis, (name, length) in enumerate(zip(_AXES, matrix.shape, strict=True)):
            frame = file.create_group(name)
            frame.attrs.update(_encoding("dataframe", "0.2.0", _index="_index"))
            frame.attrs["column-order"] = np.empty(0, h5py.string_dtype())
            index = frame.create_dataset("_index", (length,), h5py.string_dtype())
            index.attrs.update(_encoding("string-array", "0.2.0"))
            for lines, names in _names(matrix, axis):
                texts = names.astype(object)
                if "\0" in "".join(texts):
                    raise InputError(
                        "A label holds a zero byte, which HDF5 cannot. Write .parquet instead."
                    )
                index[lines] = texts
        if matrix.sparse:
            _write_csr(matrix, file.create_group("X"))
        else:
            array = file.create_dataset("X", matrix.shape, matrix.dtype)
            array.attrs.update(_encoding("array", "0.2.0"))
            for rows, cols, block in dense_bands(matrix):
                array[blocks.as_slice(rows), blocks.as_slice(cols)] = block


def _write_csr(matrix: Windowed, group: Any) -> None:
    group.attrs.update(_encoding("csr_matrix", "0.1.0", shape=matrix.shape))
    arrays = {
        name: group.create_dataset(
            name, (0,), dtype, maxshape=(None,), chunks=(_HDF5_CHUNK_ENTRIES,)
        )
        for name, dtype in csr_dtypes(matrix).items()
    }
    for name, part in csr_parts(matrix):
        array, end = arrays[name], len(arrays[name])
        array.resize((end + len(part),))
        array[end:] = part.astype(array.dtype, copy=False)
