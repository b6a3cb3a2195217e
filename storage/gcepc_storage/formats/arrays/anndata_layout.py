"""AnnData's layout, which is the same in Zarr and in HDF5."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from ...errors import DamagedError, GcepcError, InputError
from ...matrices.ranking import RANKING_NOTE, Ranking
from ...matrices.windowed import Windowed
from ...messages import some_of
from ..files import rewritten
from .anndata_names import axis_labels
from .chunked import ChunkedArray
from .in_place import CsrInPlace, DenseInPlace
from .tree import Node, Tree, as_text, join, name_of

_HOLDERS = "layers", "obsm", "obsp", "varm", "varp", "raw/varm"
_NOT_MATRICES = "obs", "var", "uns", "raw"
_MOST_LOOKED_AT = 100


def open_element(tree: Tree, inner: str) -> Windowed:
    """The matrix at `inner`; for a group that is not one, its `X`."""
    for path in (inner, join(inner, "X")):
        node = tree.node(path)
        if isinstance(node, ChunkedArray):
            kind = f"dense array in {tree.container}" if path else f"{tree.container} array"
            matrix = DenseInPlace(node, tree.location, path, kind)
            matrix.labels = axis_labels(tree, path, matrix.shape)
            return matrix
        if node is None:
            break
        if _sparse_layout(node):
            ranking = Ranking.from_note(as_text(node.get(RANKING_NOTE)))
            return _open_sparse(tree, path).replace(ranking=ranking)
    steps = inner.split("/")
    for depth in range(1, len(steps)):
        if item := _items(tree, join(*steps[:depth])).get(inner):
            return open_element(tree, item)
    looked_at = dict(itertools.islice(_candidates(tree), _MOST_LOOKED_AT))
    paths = [name for name, path in looked_at.items() if _is_matrix(tree, path)]
    example = f" It holds {some_of(paths)}." if paths else ""
    raise InputError(
        f"{name_of(tree, '')} has no matrix at {inner or 'X'!r}.{example} Name one by adding its "
        "path to that of the file, as in data.h5ad/layers/counts."
    )


def _items(tree: Tree, group: str) -> dict[str, str]:
    """The paths of a group's members by name, if it numbers them as anndata 0.14 may."""
    node = tree.node(group)
    told = node if isinstance(node, Mapping) else {}
    if [as_text(told.get(f"encoding-{x}")) for x in ("type", "version")] != ["dict", "0.2.0"]:
        return {}
    # HDF5 has the names in an array, and Zarr in an attribute.
    keys = tree.node(join(group, "keys"))
    stored = keys.fetch((slice(0, keys.shape[0]),)) if isinstance(keys, ChunkedArray) else ()
    names = map(as_text, told.get("dict:keys", stored))
    return {join(group, name): join(group, f"item_{i}") for i, name in enumerate(names)}


def _candidates(tree: Tree) -> Iterator[tuple[str, str]]:
    """Where matrices may be: the name that a user gives, and the path."""

    def below(path: str) -> Iterable[tuple[str, str]]:
        try:
            members = [join(path, name) for name in tree.children(path)]
            return _items(tree, path).items() or zip(members, members, strict=True)
        except GcepcError:
            return []

    yield from ((path, path) for path in ("X", "raw/X"))
    yield from itertools.chain.from_iterable(map(below, _HOLDERS))
    others = [found for found in below("") if found[0] not in (*_NOT_MATRICES, "X")]
    yield from others
    for _, path in others:
        if not _is_matrix(tree, path):
            yield from below(path)


def _is_matrix(tree: Tree, path: str) -> bool:
    try:
        node: Node = tree.node(path)
    except GcepcError:
        return False
    if isinstance(node, ChunkedArray):
        return len(node.shape) in (1, 2) and node.dtype.kind in "biufc"
    return bool(node and _sparse_layout(node))


def _sparse_layout(attributes: Mapping[str, Any]) -> str | None:
    label = as_text(attributes.get("encoding-type", attributes.get("h5sparse_format")))
    return {"csr": "CSR", "csc": "CSC"}.get(label.removesuffix("_matrix"))


def _sparse_header(tree: Tree, path: str) -> tuple[str | None, list[int]]:
    """The layout and the shape of a sparse matrix, as far as the group has them."""
    node = tree.node(path)
    attributes = node if isinstance(node, Mapping) else {}
    shape = attributes.get("shape", attributes.get("h5sparse_shape"))
    sides = list(shape) if isinstance(shape, list | tuple) or np.ndim(shape) == 1 else []
    whole = all(isinstance(side, int | np.integer) for side in sides)
    return _sparse_layout(attributes), list(map(int, sides)) if whole else []


def _open_sparse(tree: Tree, path: str) -> Windowed:
    layout, sides = header = _sparse_header(tree, path)
    if len(sides) != 2:
        raise DamagedError(
            f"{name_of(tree, path)} is damaged: its attribute 'shape' is not two whole numbers."
        )
    step = 1 if layout == "CSR" else -1
    kind = f"AnnData {layout} in {tree.container}"
    matrix = open_csr(tree, path, sides[::step], kind, _sparse_header, header)
    rows, cols = axis_labels(tree, path, (sides[0], sides[1]))
    matrix.labels = (rows, cols) if layout == "CSR" else (cols, rows)
    return matrix if layout == "CSR" else matrix.transposed()


def open_csr(
    tree: Tree,
    path: str,
    sides: list[int],
    kind: str,
    read_header: Callable[[Tree, str], object],
    header: object,
) -> CsrInPlace:
    """The three arrays of a group, which are read for as long as `read_header` gives `header`."""

    def array(part: str) -> ChunkedArray:
        if not isinstance(found := tree.node(join(path, part)), ChunkedArray):
            raise DamagedError(
                f"{name_of(tree, path)} is damaged: it has no array {part!r}. Write it again."
            )
        return found

    arrays = array("data"), array("indices"), array("indptr")
    check = functools.partial(_check_header, tree, path, read_header, header)
    return CsrInPlace(arrays, (sides[0], sides[1]), tree.location, path, kind, check)


def _check_header(
    tree: Tree, path: str, read_header: Callable[[Tree, str], object], header: object
) -> None:
    if read_header(tree, path) != header:
        raise rewritten(name_of(tree, path))
