"""Zarr arrays and groups that the caller has opened."""

from __future__ import annotations

from typing import Any

import numpy as np
import zarr
from zarr.storage import FsspecStore, LocalStore, ZipStore

from ...matrices.windowed import Windowed
from ...places.location import Location
from .anndata_layout import open_element
from .chunked import ChunkedArray
from .tree import Node
from .zarr_store import ZarrTree, zarr_packing


class _ObjectTree:
    """A Zarr array or group that only this process can reach, as in a `MemoryStore`."""

    container = "Zarr"
    location: Location | None = None

    def __init__(self, root: Any) -> None:
        self._root = root

    def forget(self) -> None:
        """Nothing is kept."""

    def _find(self, path: str) -> Any:
        if not path:
            return self._root
        return self._root.get(path) if isinstance(self._root, zarr.Group) else None

    def node(self, path: str) -> Node:
        node = self._find(path)
        if isinstance(node, zarr.Array):
            return _HeldZarr(node)
        return None if node is None else dict(node.attrs)

    def children(self, path: str) -> list[str]:
        node = self._find(path)
        return sorted(node) if isinstance(node, zarr.Group) else []


class _HeldZarr(ChunkedArray):
    def __init__(self, array: Any) -> None:
        self.array = array
        self.shape, self.dtype, self.chunks = array.shape, np.dtype(array.dtype), array.chunks
        self.packing = zarr_packing(array, "The Zarr array")

    def fetch(self, window: tuple[slice, ...]) -> np.ndarray:
        return np.asarray(self.array[window])


def open_zarr_object(node: Any) -> Windowed:
    """A Zarr array or group. Workers read it in place if its store has an address."""
    store = node.store
    if isinstance(store, LocalStore):
        return open_element(ZarrTree(Location(store.root), zipped=False), node.path)
    if isinstance(store, ZipStore) and store.read_only:
        return open_element(ZarrTree(Location(store.path), zipped=True), node.path)
    if isinstance(store, FsspecStore) and type(store.fs).__module__.split(".")[0] != "fsspec":
        # A file system from another package, such as s3fs, is remote. fsspec's may be in memory.
        options = {k: v for k, v in store.fs.storage_options.items() if k != "asynchronous"}
        location = Location(store.fs.unstrip_protocol(store.path), options)
        return open_element(ZarrTree(location, zipped=False), node.path)
    return open_element(_ObjectTree(node), "")
