"""HDF5 files such as .h5ad. A file is open only during a read, so its owner may rewrite it."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ...errors import MissingDependencyError
from ...location import Location
from ..files import naming_damage, not_visible, open_random
from .chunked import ChunkedArray

_ATTRIBUTES = "encoding-type", "shape", "h5sparse_format", "h5sparse_shape"


@contextlib.contextmanager
def _opened(location: Location) -> Iterator[Any]:
    try:
        import h5py
    except ImportError:
        raise MissingDependencyError(
            f"{location} is an HDF5 file, which needs h5py. Install the extra 'hdf5' of gcepc-dask."
        ) from None
    with contextlib.ExitStack() as stack:
        if location.local and not os.path.exists(location.url):
            raise not_visible(location)
        source = location.url if location.local else stack.enter_context(open_random(location))
        with naming_damage(location, "HDF5"), h5py.File(source, "r") as file:
            yield file


class Hdf5Tree:
    container = "HDF5"

    def __init__(self, location: Location) -> None:
        self.location: Location | None = location
        self._file = location

    def node(self, path: str) -> ChunkedArray | Mapping[str, Any] | None:
        with _opened(self._file) as file:
            node = file.get(path or "/")
            if node is None:
                return None
            if hasattr(node, "shape"):
                return _Dataset(self._file, path, node)
            return {name: node.attrs[name] for name in _ATTRIBUTES if name in node.attrs}

    def children(self, path: str) -> list[str]:
        with _opened(self._file) as file:
            node = file.get(path or "/")
            return list(node) if isinstance(node, Mapping) else []


class _Dataset(ChunkedArray):
    def __init__(self, location: Location, path: str, dataset: Any) -> None:
        self.location, self.path = location, path
        self.shape, self.dtype = dataset.shape or (), dataset.dtype
        self.chunks = dataset.chunks or (1,) * len(self.shape)

    def fetch(self, window: tuple[slice, ...]) -> np.ndarray:
        with _opened(self.location) as file:
            return np.asarray(file[self.path][window])
