"""The names of the cells and genes of an AnnData file, in each encoding that anndata has had."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from ...matrices.labels import Labels
from .chunked import ChunkedArray
from .names import Slices, are_positions, in_steps, lazy_labels
from .tree import Tree, as_text, join, name_of

# The tables that name the rows and the columns, by the end of a matrix's path. The first that
# fits holds, so a layer may be called X.
_TABLES = {
    "raw/varm/*": ("raw/var", None),
    "layers/*": ("obs", "var"),
    "obsm/*": ("obs", None),
    "varm/*": ("var", None),
    "obsp/*": ("obs", "obs"),
    "varp/*": ("var", "var"),
    "raw/X": ("obs", "raw/var"),
    "raw.X": ("obs", "raw.var"),
    "X": ("obs", "var"),
}
_INDEX_FIELDS = "index", "_index", "obs_names", "var_names", "smp_names", "row_names", "col_names"


def axis_labels(
    tree: Tree, path: str, shape: tuple[int, int]
) -> tuple[Labels | None, Labels | None]:
    """The labels of the matrix at `path`, in an AnnData that may itself lie in a group."""
    steps = path.split("/")
    for ending, tables in _TABLES.items():
        wanted = ending.split("/")
        root, found = steps[: -len(wanted)], steps[-len(wanted) :]
        if found[:-1] == wanted[:-1] and wanted[-1] in ("*", found[-1]):
            rows, cols = (
                _table_labels(tree, join(*root, table), length) if table else None
                for table, length in zip(tables, shape, strict=True)
            )
            return rows, cols
    return None, None


def _table_labels(tree: Tree, table: str, length: int) -> Labels | None:
    try:
        count, names = _index(tree, table)
        if count != length or are_positions(names, length):
            return None
    except Exception:
        # The file may be no AnnData, or be odd there, and its matrix is sound all the same.
        return None

    def read() -> Iterator[np.ndarray]:
        tree.forget()
        count, names = _index(tree, table)
        return in_steps(names, count)

    return lazy_labels(length, read, name_of(tree, table))


def _index(tree: Tree, table: str) -> tuple[int, Slices]:
    """The length of a table's index, and its names."""
    node = tree.node(table)
    if isinstance(node, ChunkedArray):
        # Before anndata 0.7, a table was one array of records.
        records = node
        field = next(name for name in _INDEX_FIELDS if name in (node.dtype.names or ()))
        return node.shape[0], lambda span: records.fetch((span,))[field]
    if node is None:
        raise LookupError("they are gone")
    column = f"column_{node['df:index']}" if "df:index" in node else as_text(node["_index"])
    path = join(table, column)
    if isinstance(index := tree.node(path), Mapping):
        if as_text(index["encoding-type"]) == "categorical":
            return _categorical(tree, join(path, "codes"), join(path, "categories"))
    elif tree.node(categories := join(table, "__categories", column)) is not None:
        return _categorical(tree, path, categories)
    return stored_names(tree, path)


def stored_names(tree: Tree, path: str) -> tuple[int, Slices]:
    """The length and the content of a plain or a nullable vector."""
    node = tree.node(path)
    if isinstance(node, ChunkedArray):
        (length,), array = node.shape, node
        return length, lambda span: array.fetch((span,))
    if node is None:
        raise LookupError(f"there is no {path}")
    length, values = stored_names(tree, join(path, "values"))
    _, mask = stored_names(tree, join(path, "mask"))
    return length, lambda span: _blanked(values(span), mask(span))


def _categorical(tree: Tree, codes_path: str, categories_path: str) -> tuple[int, Slices]:
    length, codes = stored_names(tree, codes_path)

    def names(span: slice) -> np.ndarray:
        count, categories = stored_names(tree, categories_path)
        found = codes(span)
        first, last = max(0, int(found.min())), max(0, int(found.max()))
        if last >= count:
            raise LookupError("a code has no category")
        wanted = categories(slice(first, last + 1))
        return _blanked(wanted[np.maximum(found, first) - first], found < 0)

    return length, names


def _blanked(names: np.ndarray, missing: np.ndarray) -> np.ndarray:
    return np.where(missing, np.array(None), names.astype(object)) if missing.any() else names
