"""Other tools' Zarr stores, of format 2 or 3, in a folder or a zip file."""

from __future__ import annotations

import asyncio
import contextlib
import io
import json
import os
import struct
import threading
import weakref
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NoReturn

import numpy as np
import zarr
from zarr.abc.store import OffsetByteRequest, RangeByteRequest, Store
from zarr.storage import FsspecStore, LocalStore, ZipStore

from ... import blocks
from ...errors import NotFoundError
from ...location import Location
from ...matrix import Windowed
from ..detect import ZARR_METADATA
from ..files import naming_damage, not_visible, open_random
from .anndata_layout import join, open_element
from .chunked import ChunkedArray

_LOCAL_HEADER = struct.Struct("<26xHH")
"""The start of a zip member, which ends with the lengths of its name and its extra field."""


class _Folder:
    """The files of a store, by key."""

    def __init__(self, location: Location) -> None:
        self.location = location

    def get(self, key: str, start: int | None = None, stop: int | None = None) -> bytes | None:
        file = self.location / key
        try:
            with file.naming_errors("read"):
                fs, path = file.filesystem()
                return bytes(fs.cat_file(path, start=start, end=stop))
        except NotFoundError:
            if self.location.local and not os.path.isdir(self.location.url):
                raise not_visible(self.location) from None
            return None

    def keys(self, prefix: str) -> set[str]:
        """The keys below `prefix`, without it."""
        folder = self.location / prefix
        with folder.naming_errors("list"):
            fs, path = folder.filesystem()
            path = os.path.realpath(path) if folder.local else path
            return {name.removeprefix(path).lstrip("/") for name in fs.find(path)}

    def children(self, prefix: str) -> list[str]:
        return (self.location / prefix).children()


class _Archive:
    """The files of a zipped store. The archive is opened at the first read in each process."""

    def __init__(self, location: Location) -> None:
        self.location = location
        self._lock = threading.Lock()
        self._zip: zipfile.ZipFile | None = None
        self._top = ""

    def __reduce__(self) -> tuple[Any, ...]:
        return _Archive, (self.location,)

    def _archive(self) -> zipfile.ZipFile:
        with self._lock:
            if self._zip is None:
                stack = contextlib.ExitStack()
                weakref.finalize(self, stack.close)
                self._file = stack.enter_context(open_random(self.location))
                self._zip = zipfile.ZipFile(self._file)
                # Zipping a folder, not its content, puts every key below the folder's name.
                roots = (n for n in self._zip.namelist() if os.path.basename(n) in ZARR_METADATA)
                root = min(roots, key=lambda name: name.count("/"), default="")
                self._top = os.path.dirname(root)
            return self._zip

    def get(self, key: str, start: int | None = None, stop: int | None = None) -> bytes | None:
        archive = self._archive()
        try:
            member = archive.getinfo(join(self._top, key))
        except KeyError:
            return None
        span = range(member.file_size)[start:stop]
        with self._lock:
            if member.compress_type == zipfile.ZIP_STORED and len(span) < member.file_size:
                # Before Python 3.12, a seek in a member reads all that precedes it in a shard.
                self._file.seek(member.header_offset)
                skipped = sum(_LOCAL_HEADER.unpack(self._file.read(_LOCAL_HEADER.size)))
                self._file.seek(skipped + span.start, os.SEEK_CUR)
                return self._file.read(len(span))
            with archive.open(member) as file:
                file.seek(span.start)
                return file.read(len(span))

    def keys(self, prefix: str) -> set[str]:
        names = self._archive().namelist()
        top = f"{join(self._top, prefix)}/".lstrip("/")
        return {name.removeprefix(top) for name in names if name.startswith(top)} - {""}

    def children(self, prefix: str) -> list[str]:
        return sorted({key.partition("/")[0] for key in self.keys(prefix)})


class _ReadOnlyStore(Store):
    """Gives zarr-python the files. Its own stores cannot read a zip file at a URL, and do not
    tell a chunk that is absent from a store that this process cannot see.
    """

    supports_writes = supports_deletes = supports_listing = False

    def __init__(self, files: _Folder | _Archive) -> None:
        super().__init__(read_only=True)
        self._files = files

    def __eq__(self, other: object) -> bool:
        return self is other

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        start = stop = None
        if isinstance(byte_range, RangeByteRequest):
            start, stop = byte_range.start, byte_range.end
        elif isinstance(byte_range, OffsetByteRequest):
            start = byte_range.offset
        elif byte_range is not None:
            start = -byte_range.suffix
        content = await asyncio.to_thread(self._files.get, key, start, stop)
        return None if content is None else prototype.buffer.from_bytes(content)

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[Any]) -> list[Any]:
        return [await self.get(key, prototype, part) for key, part in key_ranges]

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self._files.get, key, 0, 1) is not None

    def _unsupported(self, *arguments: Any) -> NoReturn:
        raise io.UnsupportedOperation("This store only reads single keys.")

    set = delete = list = list_dir = list_prefix = _unsupported  # type: ignore[assignment]


class ZarrTree:
    container = "Zarr"

    def __init__(self, location: Location, zipped: bool) -> None:
        self.location: Location | None = location
        self._files = _Archive(location) if zipped else _Folder(location)

    def node(self, path: str) -> ChunkedArray | Mapping[str, Any] | None:
        # A group is read here, since zarr-python would parse consolidated metadata of all else.
        with naming_damage(self._files.location, "Zarr"):
            if content := self._files.get(join(path, "zarr.json")):
                document = json.loads(content)
                if document["node_type"] == "array":
                    return _ZarrInPlace(self._files, path, 3)
                return dict(document.get("attributes") or {})
            if self._files.get(join(path, ".zarray")):
                return _ZarrInPlace(self._files, path, 2)
            if self._files.get(join(path, ".zgroup")):
                return dict(json.loads(self._files.get(join(path, ".zattrs")) or b"{}"))
            return None

    def children(self, path: str) -> list[str]:
        names = self._files.children(path)
        return [name for name in names if name != "zarr.json" and not name.startswith(".")]


class _ZarrInPlace(ChunkedArray):
    _array: Any = None

    def __init__(self, files: _Folder | _Archive, path: str, version: Any) -> None:
        self.files, self.path, self.version = files, path, version
        array = self._opened()
        self.shape, self.dtype, self.chunks = array.shape, np.dtype(array.dtype), array.chunks

    def _opened(self) -> Any:
        if self._array is None:
            store = _ReadOnlyStore(self.files)
            try:
                self._array = zarr.open_array(
                    store, path=self.path, mode="r", zarr_format=self.version
                )
            except FileNotFoundError:
                raise not_visible(self.files.location) from None
        return self._array

    def fetch(self, window: tuple[slice, ...]) -> np.ndarray:
        with naming_damage(self.files.location, f"Zarr, at {self.path!r}" if self.path else "Zarr"):
            return np.asarray(self._opened()[window])

    def absent_chunks(self) -> Iterator[range]:
        array, present = self._opened(), self.files.keys(self.path)
        size = (array.shards or array.chunks)[0]
        for index, part in enumerate(blocks.steps(range(self.shape[0]), size)):
            if array.metadata.encode_chunk_key((index,)) not in present:
                yield part


class _ObjectTree:
    """A Zarr array or group that only this process can reach, as in a `MemoryStore`."""

    container = "Zarr"
    location: Location | None = None

    def __init__(self, root: Any) -> None:
        self._root = root

    def _find(self, path: str) -> Any:
        if not path:
            return self._root
        return self._root.get(path) if isinstance(self._root, zarr.Group) else None

    def node(self, path: str) -> ChunkedArray | Mapping[str, Any] | None:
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
