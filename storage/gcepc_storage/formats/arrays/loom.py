"""Loom files as anndata reads them: cells as rows, and genes as columns."""

from __future__ import annotations

from ...matrices.labels import Labels
from ...matrices.windowed import Windowed
from ..probe import Probe
from .anndata_layout import open_element
from .anndata_names import stored_names
from .hdf5 import Hdf5Tree
from .names import in_steps, lazy_labels
from .tree import Tree, join, name_of

_GENE_NAMES = "Gene", "var_names", "gene_names", "Accession"
_CELL_NAMES = "CellID", "obs_names", "cell_names"


def open_loom(probe: Probe) -> Windowed:
    tree = Hdf5Tree(probe.location)
    stored = open_element(tree, "matrix")
    genes, cells = stored.shape
    stored.format = "loom"
    stored.labels = (
        _labels(tree, "row_attrs", _GENE_NAMES, genes),
        _labels(tree, "col_attrs", _CELL_NAMES, cells),
    )
    return stored.transposed()


def _labels(tree: Tree, group: str, attributes: tuple[str, ...], length: int) -> Labels | None:
    held = tree.children(group)
    if not (path := next((join(group, name) for name in attributes if name in held), "")):
        return None

    def read() -> list:
        tree.forget()
        count, names = stored_names(tree, path)
        return list(in_steps(names, count))

    return lazy_labels(length, read, name_of(tree, path))
