"""Cell Ranger's .h5 files as scanpy reads them: cells as rows, and genes as columns."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...errors import DamagedError, GcepcError, InputError
from ...matrices.labels import Labels
from ...matrices.windowed import Windowed
from ...messages import some_of
from .anndata_layout import open_csr
from .anndata_names import stored_names
from .chunked import ChunkedArray
from .names import in_steps, lazy_labels
from .selection import select
from .ten_x_files import GENE_EXPRESSION
from .tree import Tree, as_text, join, name_of

_MEMBERS = {"data", "indices", "indptr", "shape", "barcodes"}
_MOST_GENOMES = 16


def open_ten_x(tree: Tree, inner: str) -> Windowed | None:
    """The matrix of the group `inner`, or of the only one below it; None if that is not 10x."""
    names = tree.children(inner)
    if not names or "X" in names:
        return None
    # Since Cell Ranger 3 there is one group, "matrix". Before, there was one for each genome.
    below = ["matrix"] if "matrix" in names else names[:_MOST_GENOMES]
    groups = [g for g in (inner, *(join(inner, name) for name in below)) if _is_ten_x(tree, g)]
    if len(groups) > 1:
        raise InputError(
            f"{name_of(tree, inner)} holds a 10x matrix for each of {some_of(groups)}. Name one, "
            f"as in {name_of(tree, groups[0])}."
        )
    return _open_group(tree, groups[0]) if groups else None


def _is_ten_x(tree: Tree, path: str) -> bool:
    try:
        return set(tree.children(path)) >= _MEMBERS
    except GcepcError:
        return False


def _shape(tree: Tree, path: str) -> list[int]:
    """Features and cells. The arrays are CSC, and so the CSR form of cells by features."""
    node = tree.node(join(path, "shape"))
    if isinstance(node, ChunkedArray) and node.shape == (2,) and node.dtype.kind in "iu":
        return list(map(int, node[:]))
    return []


def _open_group(tree: Tree, path: str) -> Windowed:
    if not (sides := _shape(tree, path)):
        raise DamagedError(f"{name_of(tree, path)} is damaged: its shape is not two whole numbers.")
    whole = open_csr(tree, path, sides[::-1], "10x in HDF5", _shape, sides)
    typed = "features" in tree.children(path)
    kept = _genes(tree, path, sides[0]) if typed else slice(None)
    matrix = select(whole, slice(None), kept)

    def labels(member: str, length: int, picked: np.ndarray | slice | None) -> Labels:
        def read() -> Iterator[np.ndarray]:
            tree.forget()
            count, names = stored_names(tree, join(path, member))
            return in_steps(names, count) if picked is None else iter([names(slice(count))[picked]])

        return lazy_labels(length, read, name_of(tree, join(path, member)))

    matrix.labels = (
        labels("barcodes", matrix.shape[0], None),
        labels("features/name" if typed else "gene_names", matrix.shape[1], kept),
    )
    return matrix


def _genes(tree: Tree, path: str, features: int) -> np.ndarray:
    """Whether each feature is a gene."""
    types = tree.node(join(path, "features/feature_type"))
    if not (isinstance(types, ChunkedArray) and types.shape == (features,)):
        raise DamagedError(f"{name_of(tree, path)} is damaged: it has no type for each feature.")
    kept = np.array([as_text(t) == GENE_EXPRESSION for t in types.fetch((slice(features),))], bool)
    if features and not kept.any():
        raise InputError(
            f"{name_of(tree, path)} has no feature of the type {GENE_EXPRESSION!r}, and only those "
            "are read. Pass what scanpy.read_10x_h5 gives with gex_only=False."
        )
    return kept
