"""Streaming writers of AnnData, in Zarr and in HDF5. Neither needs the anndata package."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..errors import InputError, MissingDependencyError
from ..matrices.labels import Labels
from ..matrices.windowed import Windowed
from ..memory import blocks
from ..places.location import Location
from ..store.chunks import ArrayWriter, group_metadata
from .streams import ROWS_PER_STEP, csr_dtypes, csr_parts, dense_bands

MAPPINGS = "layers", "obsm", "obsp", "varm", "varp", "uns"
"""Groups that we leave empty. Some of anndata's functions fail where they are absent."""

SCORES = "obsm/X_pca"
EMBEDDING = {
    *(SCORES, "varm/PCs", "uns/pca", "uns/pca/variance", "uns/pca/variance_ratio"),
    *("uns/pca/params", "uns/pca/params/zero_center"),
}
"""The paths that a file of a decomposition has in place of `X`."""

_AXES = "obs", "var"
_HDF5_CHUNK_ENTRIES = 2**16
_GZIP: dict[str, Any] = {"compression": "gzip", "shuffle": True}


def encoding(kind: str, version: str, **more: Any) -> dict[str, Any]:
    return {"encoding-type": kind, "encoding-version": version, **more}


def _csr_attributes(matrix: Windowed) -> dict[str, Any]:
    return encoding("csr_matrix", "0.1.0", shape=list(matrix.shape)) | matrix.ranking.to_note()


def _names(labels: Labels | None, length: int) -> Iterator[tuple[slice, np.ndarray]]:
    """The labels as text, or else the numbers of the lines, in consecutive parts."""
    for step in blocks.steps(range(length), ROWS_PER_STEP):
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
    group(draft / "X", _csr_attributes(matrix))
    for axis, (name, length) in enumerate(zip(_AXES, matrix.shape, strict=True)):
        group(draft / name, encoding("dataframe", "0.2.0", _index="_index") | {"column-order": []})
        index = zarr.create_array(
            (draft / name / "_index").url,
            shape=(length,),
            chunks=(max(1, min(length, ROWS_PER_STEP)),),
            dtype=str,
            attributes=encoding("string-array", "0.2.0"),
        )
        for lines, names in _names(matrix.labels[axis], length):
            index[lines] = names
    for name in MAPPINGS:
        group(draft / name, encoding("dict", "0.1.0"))
    group(draft, encoding("anndata", "0.1.0"))


def import_h5py(target: Location) -> Any:
    try:
        import h5py
    except ImportError:
        raise MissingDependencyError(
            f"Writing {target.name} needs h5py. Install the extra 'hdf5' of gcepc-dask."
        ) from None
    return h5py


def write_h5ad(matrix: Windowed, draft: Location, compress: bool = False) -> None:
    """An AnnData file whose `X` is CSR if the matrix is sparse, and an array if it is dense."""
    h5py = import_h5py(draft)
    # Nobody else knows the draft, and some network file systems have no locks.
    with h5py.File(draft.url, "w", locking=False) as file:
        write_skeleton(file, matrix.shape, matrix.labels)
        if matrix.sparse:
            _write_csr(matrix, file.create_group("X"), _GZIP if compress else {})
        else:
            filters = {}
            if compress and all(matrix.shape):
                filters = _GZIP | {"chunks": _row_chunks(matrix.shape)}
            write_dense(matrix, file, "X", **filters)


def write_dense(matrix: Windowed, file: Any, path: str, **filters: Any) -> None:
    """As an array of AnnData, in an open HDF5 file."""
    array = file.create_dataset(path, matrix.shape, matrix.dtype, **filters)
    array.attrs.update(encoding("array", "0.2.0"))
    for rows, cols, block in dense_bands(matrix):
        array[blocks.as_slice(rows), blocks.as_slice(cols)] = block


def write_skeleton(file: Any, shape: tuple[int, int], labels: Sequence[Labels | None]) -> None:
    """All of an open HDF5 file that AnnData always has: the names, and the empty mappings."""
    import h5py

    file.attrs.update(encoding("anndata", "0.1.0"))
    for name in MAPPINGS:
        file.create_group(name).attrs.update(encoding("dict", "0.1.0"))
    for axis, (name, length) in enumerate(zip(_AXES, shape, strict=True)):
        frame = file.create_group(name)
        frame.attrs.update(encoding("dataframe", "0.2.0", _index="_index"))
        frame.attrs["column-order"] = np.empty(0, h5py.string_dtype())
        index = frame.create_dataset("_index", (length,), h5py.string_dtype())
        index.attrs.update(encoding("string-array", "0.2.0"))
        for lines, names in _names(labels[axis], length):
            texts = names.astype(object)
            if "\0" in "".join(texts):
                raise InputError(
                    "A label holds a zero byte, which HDF5 cannot. Write .parquet instead."
                )
            index[lines] = texts


def _row_chunks(shape: tuple[int, int]) -> tuple[int, int]:
    """Chunks of whole rows where those fit, which is the order of writing."""
    width = min(shape[1], _HDF5_CHUNK_ENTRIES)
    return min(shape[0], _HDF5_CHUNK_ENTRIES // width), width


def _write_csr(matrix: Windowed, group: Any, filters: dict[str, Any]) -> None:
    group.attrs.update(_csr_attributes(matrix))
    arrays = {
        name: group.create_dataset(
            name, (0,), dtype, maxshape=(None,), chunks=(_HDF5_CHUNK_ENTRIES,), **filters
        )
        for name, dtype in csr_dtypes(matrix).items()
    }
    for name, part in csr_parts(matrix):
        array, end = arrays[name], len(arrays[name])
        array.resize((end + len(part),))
        array[end:] = part.astype(array.dtype, copy=False)
