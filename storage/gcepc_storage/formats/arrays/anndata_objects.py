"""AnnData objects and their `raw`: in memory, backed by a file, lazy, or views."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ...errors import InputError
from ...matrices.in_memory import is_instance
from ...matrices.labels import Labels
from ...matrices.matrix import Matrix
from ...matrices.windowed import Windowed
from ...messages import brief
from ...views.transposed import Transposed
from .names import index_labels
from .selection import select


def open_anndata(data: Any, open_object: Callable[[Any], Matrix]) -> Matrix:
    """Its `X`, with the names that the object has now, whatever its file says."""
    if stored := _stored_view(data):
        whole, rows, cols = stored
        base = open_object(whole)
        assert isinstance(base, Windowed)
        matrix: Matrix = select(base, rows, cols)
    elif (values := data.X) is not None:
        matrix = open_object(values)
    else:
        layers = "".join(f", such as adata.layers[{brief(name)}]" for name in list(data.layers)[:1])
        raise InputError(f"The AnnData object has no X. Pass one of its matrices{layers}.")
    if matrix.shape != tuple(data.shape):
        raise InputError(
            f"The AnnData object has the shape {data.shape}, but its X has {matrix.shape}. "
            "Load it with to_memory(), or open its file again."
        )
    return _labelled(matrix, index_labels(data.obs_names), index_labels(data.var_names))


def _stored_view(data: Any) -> tuple[Any, Any, Any] | None:
    """For a view of a matrix on disk, that matrix, and the rows and columns of the view.

    A view's own `X` would load them, and anndata has no public way to ask which they are.
    """
    raw = is_instance(data, "anndata", "Raw")
    view = data._adata if raw else data
    if not view.is_view or (raw and not view.isbacked):
        return None
    whole = view._adata_ref.raw.X if raw else view._adata_ref.X
    if (
        is_instance(whole, "anndata.abc", "CSRDataset", "CSCDataset")
        or is_instance(whole, "h5py", "Dataset")
        or is_instance(whole, "zarr", "Array")
    ):
        return whole, view._oidx, _raw_columns(data, view._adata_ref.raw) if raw else view._vidx
    return None


def _raw_columns(part: Any, whole: Any) -> Any:
    """Which columns a part of a backed `raw` has. anndata keeps only their names."""
    if part.var_names.equals(whole.var_names):
        return slice(None)
    if not (whole.var_names.is_unique and part.var_names.isin(whole.var_names).all()):
        raise InputError(
            "The names of this part of a backed raw do not tell which genes it has. Pass the "
            "whole raw, or load it with to_memory()."
        )
    return whole.var_names.get_indexer(part.var_names)


def _labelled(matrix: Matrix, rows: Labels | None, cols: Labels | None) -> Matrix:
    if isinstance(matrix, Transposed):
        # On the base, which is what transposing it again gives.
        return matrix.base.replace(labels=(cols, rows)).transposed()
    return matrix.replace(labels=(rows, cols))
