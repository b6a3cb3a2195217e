"""Which reader takes an object, or a tree of arrays. Each is imported only for its own format."""

from __future__ import annotations

import functools
import itertools
from typing import Any

import numpy as np

from ...errors import InputTypeError
from ...matrices.in_memory import in_memory, is_instance, is_sparse
from ...matrices.matrix import Matrix
from ...views.transposed import Transposed
from ..backing import files_behind
from ..probe import Probe
from ..tables.options import inapplicable
from .objects_of_rows import (
    Vectors,
    indexed_by,
    is_vector,
    ngrams_of,
    vector_columns,
    vectors_of_frame,
)
from .tree import Tree


def object_options(source: Any) -> tuple[str, ...]:
    """Those of `open_matrix` that this kind of object takes."""
    if is_instance(source, "pandas", "DataFrame"):
        return "vectors", "id", "text", "ngrams"
    if is_instance(source, "dask.dataframe", "DataFrame"):
        return "vectors", "id"
    if isinstance(source, list | tuple | np.ndarray) or is_instance(source, "pandas", "Series"):
        return ("ngrams",) if any(isinstance(x, str) for x in _first(source)) else ()
    return ()


def _first(items: Any) -> list[Any]:
    """Enough of them to tell text from numbers, though some may be missing."""
    return list(itertools.islice(items, 100)) if getattr(items, "ndim", 1) == 1 else []


def open_object(source: Any, **options: Any) -> Matrix:
    if "ngrams" in options:
        if "vectors" in options:
            raise inapplicable("vectors", "text")
        return ngrams_of(source, **options)
    if isinstance(source, Matrix):
        return source
    if hasattr(source, "__gcepc_matrix__"):
        return open_object(source.__gcepc_matrix__())
    if is_instance(source, "anndata", "AnnData", "Raw"):
        from .anndata_objects import open_anndata

        return open_anndata(source, open_object)
    if is_instance(source, "anndata.abc", "CSRDataset", "CSCDataset"):
        return open_object(source.group)
    matrix = _open_array(source, options)
    if matrix.location is None:
        (matrix.base if isinstance(matrix, Transposed) else matrix).backing = files_behind(source)
    return matrix


def _open_array(source: Any, options: dict[str, Any]) -> Matrix:
    if isinstance(source, np.ndarray) or is_sparse(source):
        return in_memory(source, "The sparse array" if is_sparse(source) else "The array")
    if is_instance(source, "dask.array", "Array"):
        from .dask_array import DaskSource

        return DaskSource(source)
    if is_instance(source, "zarr", "Array", "Group"):
        from .zarr_objects import open_zarr_object

        return open_zarr_object(source)
    if is_instance(source, "h5py", "Dataset", "Group"):
        from .hdf5 import tree_of

        return _open_hdf5(*tree_of(source))
    if is_instance(source, "pandas", "DataFrame", "Series"):
        return _open_pandas(source, **options)
    if is_instance(source, "dask.dataframe", "DataFrame", "Series"):
        from .dask_frame import open_dask_frame

        return open_dask_frame(source, functools.partial(_open_pandas, **options))
    if isinstance(source, list | tuple) and source and is_vector(source[0]):
        return Vectors(source)
    raise InputTypeError(
        f"Cannot read a matrix from an object of type {type(source).__name__}. Pass a path, a "
        "URL, a SciPy, NumPy, sparse, Zarr, HDF5 or Dask array, AnnData, a pandas or Dask frame, "
        "or a list of vectors."
    )


def _open_pandas(
    source: Any, vectors: int | str | None = None, id: int | str | None = None
) -> Matrix:
    from .frames import open_frame

    frame = source.to_frame() if source.ndim == 1 else source
    if vectors is not None or vector_columns(frame):
        return vectors_of_frame(frame, vectors, id)
    return open_frame(source if id is None else indexed_by(source, id))


def open_zarr(probe: Probe) -> Matrix:
    from .anndata_layout import open_element
    from .zarr_store import ZarrTree

    return open_element(ZarrTree(probe.location, zipped=probe.is_file), probe.inner)


def open_hdf5(probe: Probe) -> Matrix:
    from .hdf5 import Hdf5Tree

    return _open_hdf5(Hdf5Tree(probe.location), probe.inner)


def _open_hdf5(tree: Tree, inner: str) -> Matrix:
    from .anndata_layout import open_element
    from .ten_x_hdf5 import open_ten_x

    return open_ten_x(tree, inner) or open_element(tree, inner)
