"""AnnData's layout, which is the same in Zarr and in HDF5."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from ...errors import DamagedError, InputError
from ...location import Location
from ...matrix import Windowed
from .chunked import ChunkedArray
from .in_place import CsrInPlace, DenseInPlace

_HOLDERS = "raw", "layers", "obsm", "obsp", "varm", "varp"
_MOST_SUGGESTIONS = 12


class Tree(Protocol):
    """Groups and arrays by path. Only what is asked for is looked at, so the rest may be odd."""

    container: str
    location: Location | None

    def node(self, path: str) -> ChunkedArray | Mapping[str, Any] | None:
        """An array, the attributes of a group, or None."""

    def children(self, path: str) -> list[str]: ...


def open_element(tree: Tree, inner: str) -> Windowed:
    """The matrix at `inner`; for a group that is not one, its `X`."""
    for path in (inner, join(inner, "X")):
        node = tree.node(path)
        if isinstance(node, ChunkedArray):
            kind = f"dense array in {tree.container}" if path else f"{tree.container} array"
            return DenseInPlace(node, tree.location, path, kind)
        if node is None:
            break
        if layout := _sparse_layout(node):
            return _open_sparse(tree, path, layout, node)
    paths = [join(holder, name) for holder in _HOLDERS for name in tree.children(holder)]
    paths = paths or tree.children("")
    example = f" It holds {', '.join(paths[:_MOST_SUGGESTIONS])}." if paths else ""
    raise InputError(
        f"{tree.location or 'The group'} has no matrix at {inner or 'X'!r}.{example} Name one by "
        "adding its path to that of the file, as in data.h5ad/layers/counts."
    )


def join(*names: str) -> str:
    return "/".join(filter(None, names))


def _sparse_layout(attributes: Mapping[str, Any]) -> str | None:
    label = attributes.get("encoding-type", attributes.get("h5sparse_format"))
    label = label.decode(errors="replace") if isinstance(label, bytes) else str(label)
    return {"csr": "CSR", "csc": "CSC"}.get(label.removesuffix("_matrix"))


def _open_sparse(tree: Tree, path: str, layout: str, attributes: Mapping[str, Any]) -> Windowed:
    name = join(str(tree.location or "The group"), path)
    shape = attributes.get("shape", attributes.get("h5sparse_shape"))
    sides = list(shape) if isinstance(shape, list | tuple) or np.ndim(shape) == 1 else []
    if len(sides) != 2 or not all(isinstance(side, int | np.integer) for side in sides):
        raise DamagedError(f"{name} is damaged: its attribute 'shape' is not two whole numbers.")

    def array(part: str) -> ChunkedArray:
        if not isinstance(found := tree.node(join(path, part)), ChunkedArray):
            raise DamagedError(f"{name} is damaged: it has no array {part!r}. Write it again.")
        return found

    arrays = array("data"), array("indices"), array("indptr")
    major, minor = map(int, sides if layout == "CSR" else sides[::-1])
    kind = f"AnnData {layout} in {tree.container}"
    matrix = CsrInPlace(arrays, (major, minor), tree.location, path, kind)
    return matrix if layout == "CSR" else matrix.transposed()
