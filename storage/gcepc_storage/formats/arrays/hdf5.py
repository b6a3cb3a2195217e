"""HDF5 files such as .h5ad. A file is open only during a read, so its owner may rewrite it."""

from __future__ import annotations

import contextlib
import importlib
import math
import os
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import InputError, MissingDependencyError
from ...matrices.ranking import RANKING_NOTE
from ...places.location import Location
from ..files import naming_damage, not_visible, rewritten
from ..scattered import ScatteredFile
from .chunked import ChunkedArray
from .packing import PACKING_ATTRIBUTES, packing_of
from .tree import Node, name_of

if TYPE_CHECKING:
    from .hdf5_links import Links

_ATTRIBUTES = (
    *("encoding-type", "encoding-version", "shape", "_index", "df:index"),
    *("h5sparse_format", "h5sparse_shape", RANKING_NOTE),
)

_LIBRARY_BYTES = 4 * 2**20
"""HDF5's caches of chunks and of metadata, and its buffer for converting types."""


class Hdf5Tree:
    """The file at `location`; or without one, what lies below the open h5py object `held`."""

    container = "HDF5"

    def __init__(self, location: Location | None, held: Any = None) -> None:
        self.location, self._held = location, held
        self.remote = ScatteredFile(location) if location and not location.local else None

    def forget(self) -> None:
        if self.remote:
            self.remote.forget()

    @contextlib.contextmanager
    def opened(self, path: str, chunks: int = 0) -> Iterator[tuple[Any, Links]]:
        """The group or dataset at `path` or None, and the links that led there.

        `chunks` is how many consecutive ones will be read.
        """
        try:
            importlib.import_module("h5py")
        except ImportError:
            raise MissingDependencyError(
                f"{self.location} is an HDF5 file, which needs h5py. Install the extra 'hdf5' of "
                "gcepc-dask."
            ) from None
        from .hdf5_links import Links, open_file

        with contextlib.ExitStack() as stack:
            root = self._held
            if self.location:
                source: Any = self.location.url
                if self.remote:
                    source = stack.enter_context(self.remote.opened(chunks))
                elif not os.path.exists(source):
                    raise not_visible(self.location)
                stack.enter_context(naming_damage(self.location, "HDF5"))
                root = stack.enter_context(open_file(source))
            else:
                _refuse_closed(root)
            links = Links(name_of(self, path), stack)
            yield links.follow(root, path), links

    def node(self, path: str) -> Node:
        with self.opened(path) as (node, links):
            if node is None:
                return None
            if hasattr(node, "shape"):
                links.check_storage(node)
                return _Dataset(self, path, node, links.files)
            return _attributes(node, _ATTRIBUTES)

    def children(self, path: str) -> list[str]:
        with self.opened(path) as (node, _):
            return list(node) if isinstance(node, Mapping) else []


def tree_of(node: Any) -> tuple[Hdf5Tree, str]:
    """The tree of an open group or dataset, and its path there.

    Workers read the file in place if it is on a disk as this process sees it. One that is open
    for writing is locked, and may have changes that are not on the disk yet.
    """
    _refuse_closed(node)
    if node.name is None:
        return Hdf5Tree(None, node), ""
    file, path = node.file, node.name.strip("/")
    if file.mode == "r" and file.driver == "sec2":
        # The path may be relative to an earlier folder, or lead to a newer file.
        with contextlib.suppress(OSError):
            if os.path.samestat(os.fstat(file.id.get_vfd_handle()), os.stat(file.filename)):
                tree = Hdf5Tree(Location(file.filename))
                tree.children("")
                return tree, path
    return Hdf5Tree(None, file), path


def _refuse_closed(node: Any) -> None:
    if not node:
        raise InputError("The HDF5 file has been closed. Keep it open, or pass its path.")


def _attributes(node: Any, names: tuple[str, ...]) -> dict[str, Any]:
    attributes = node.attrs
    return {name: attributes[name] for name in names if name in attributes}


class _Dataset(ChunkedArray):
    def __init__(self, tree: Hdf5Tree, path: str, dataset: Any, sources: set[str]) -> None:
        self.tree, self.path, self.sources = tree, path, sources
        self.shape, self.dtype, self.chunks, self.packing = self._header(dataset)
        self.slow_to_reach = tree.remote is not None
        self.slow_to_decode = dataset.compression in ("gzip", "szip", "lzf")

    def _header(self, dataset: Any) -> tuple[Any, ...]:
        shape, dtype = dataset.shape or (), dataset.dtype
        told = _attributes(dataset, PACKING_ATTRIBUTES)
        packing = packing_of(dtype, told, name_of(self.tree, self.path))
        return shape, dtype, dataset.chunks or (1,) * len(shape), packing

    def forget(self) -> None:
        super().forget()
        self.tree.forget()

    def unlisted_files(self) -> list[Location]:
        return [Location(path) for path in sorted(self.sources)]

    @property
    def passing_bytes(self) -> int:
        # HDF5 decodes one chunk at a time, in a buffer that it doubles until the chunk fits.
        decoding = 3 * self.chunk_bytes + _LIBRARY_BYTES
        downloads = self.tree.remote.kept_bytes if self.tree.remote else 0
        # A request takes room of its own if it is downloaded, or is not one stretch of the result.
        copied = self.tree.remote or len(self.shape) == 2 or not self.dtype.isnative
        return decoding + downloads + (self.request_bytes if copied else 0)

    @contextlib.contextmanager
    def _opened(self, window: tuple[slice, ...], chunks: int = 0) -> Iterator[Any]:
        with self.tree.opened(self.path, chunks) as (dataset, links):
            known = self.shape, self.dtype, self.chunks, self.packing
            if not hasattr(dataset, "shape") or self._header(dataset) != known:
                raise rewritten(name_of(self.tree, self.path))
            links.check_storage(dataset, slice(*window[0].indices(self.shape[0])))
            if others := links.files - self.sources:
                raise InputError(
                    f"{name_of(self.tree, self.path)} leads to {min(others)} in this process, but "
                    "did not when it was opened. Open it again, by paths that workers share."
                )
            yield dataset

    def check(self) -> None:
        with self._opened((slice(0),)):
            pass

    def fetch(self, window: tuple[slice, ...]) -> np.ndarray:
        with self._opened(window) as dataset:
            return np.asarray(dataset[window])

    def fetch_into(self, window: tuple[slice, ...], out: np.ndarray) -> None:
        from .hdf5_gzip import is_plain_gzip, read_gzip

        counts = [
            (part.stop - 1) // side - part.start // side + 1
            for part, side in zip(window, self.chunks, strict=True)
        ]
        # Writers put chunks row by row, so those of whole rows lie end to end.
        in_line = math.prod(self.chunks) > 1 and out.shape[1:] == self.shape[1:]
        with self._opened(window, math.prod(counts) * in_line) as dataset:
            # An open file may have newer chunks in HDF5's cache than on the disk.
            if self.tree.location and is_plain_gzip(dataset):
                read_gzip(dataset, window, out)
            elif out.flags.c_contiguous and out.dtype == self.dtype:
                dataset.read_direct(out, window)
            else:
                out[...] = dataset[window]
