"""The files of another tool's Zarr store, by key: in a folder, or in a zip file."""

from __future__ import annotations

import contextlib
import os
import struct
import threading
import weakref
import zipfile
from collections.abc import Sequence
from typing import Any, TypeAlias

from ...errors import NotFoundError, StoreError
from ...places.location import Location
from ...places.web import ZARR_METADATA
from ..files import for_each, not_visible, open_random, read_part, refuse_dangling, size_for_parts
from .tree import join

_LOCAL_HEADER = struct.Struct("<26xHH")
"""The start of a zip member, which ends with the lengths of its name and its extra field."""


class Folder:
    def __init__(self, location: Location) -> None:
        self.location = location

    def forget(self) -> None:
        """Nothing is kept."""

    def get(self, key: str, start: int | None = None, stop: int | None = None) -> bytes | None:
        file = self.location / key
        try:
            return read_part(file, start, stop)
        except NotFoundError:
            if self.location.local and not os.path.isdir(self.location.url):
                raise not_visible(self.location) from None
            refuse_dangling(file)
            return None

    def document(self, key: str) -> bytes | None:
        """Metadata. For any that is not there, a web server may answer 403 or with a page."""
        if self.location.listable:
            return self.get(key)
        try:
            content = self.get(key)
        except StoreError:
            if (self.location / key).is_file():
                raise
            return None
        return None if content and content.lstrip().startswith(b"<") else content

    def stored(self, prefix: str, keys: Sequence[str]) -> list[bool]:
        """Whether each of `keys` below `prefix` is there."""
        folder = self.location / prefix
        if folder.local:
            missing = {key for key in keys if not os.path.exists(f"{folder.url}/{key}")}
            for key in missing:
                refuse_dangling(folder / key)
            return [key not in missing for key in keys]
        if not folder.listable:
            return for_each(Location.is_file, [folder / key for key in keys])
        with folder.naming_errors("list"):
            fs, path = folder.filesystem()
            found = {name.removeprefix(path).lstrip("/") for name in fs.find(path)}
        return [key in found for key in keys]

    def children(self, prefix: str) -> list[str]:
        return (self.location / prefix).children()


class _OpenArchive:
    def __init__(self, location: Location) -> None:
        if not location.listable:
            # This refuses a large file that each task would have to download whole.
            read_part(location, size_for_parts(location) - 1)
        stack = contextlib.ExitStack()
        weakref.finalize(self, stack.close)
        self.lock, self.version = threading.Lock(), _version(location)
        self.file = stack.enter_context(open_random(location))
        self.zip = zipfile.ZipFile(self.file)
        # Zipping a folder, not its content, puts every key below the folder's name.
        roots = (n for n in self.zip.namelist() if os.path.basename(n) in ZARR_METADATA)
        self.top = os.path.dirname(min(roots, key=lambda name: name.count("/"), default=""))


def _version(location: Location) -> object:
    """What tells that a file is still the same, where that costs less than opening it again."""
    if not (location.local and location.is_file()):
        return None
    status = os.stat(location.url)
    return status.st_ino, status.st_size, status.st_mtime_ns


class Archive:
    """A zip file, which is opened at the first read in each process."""

    def __init__(self, location: Location) -> None:
        self.location = location
        self._open: _OpenArchive | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Archive, (self.location,)

    def forget(self) -> None:
        if (held := self._open) and not (held.version and held.version == _version(self.location)):
            self._open = None

    def _opened(self) -> _OpenArchive:
        held = self._open = self._open or _OpenArchive(self.location)
        return held

    def get(self, key: str, start: int | None = None, stop: int | None = None) -> bytes | None:
        held = self._opened()
        try:
            member = held.zip.getinfo(join(held.top, key))
        except KeyError:
            return None
        span = range(member.file_size)[start:stop]
        with held.lock:
            if member.compress_type == zipfile.ZIP_STORED and len(span) < member.file_size:
                # Before Python 3.12, a seek in a member reads all that precedes it in a shard.
                held.file.seek(member.header_offset)
                skipped = sum(_LOCAL_HEADER.unpack(held.file.read(_LOCAL_HEADER.size)))
                held.file.seek(skipped + span.start, os.SEEK_CUR)
                return held.file.read(len(span))
            with held.zip.open(member) as file:
                file.seek(span.start)
                return file.read(len(span))

    def document(self, key: str) -> bytes | None:
        return self.get(key)

    def _keys(self, prefix: str) -> set[str]:
        held = self._opened()
        top = f"{join(held.top, prefix)}/".lstrip("/")
        return {n.removeprefix(top) for n in held.zip.namelist() if n.startswith(top)} - {""}

    def stored(self, prefix: str, keys: Sequence[str]) -> list[bool]:
        found = self._keys(prefix)
        return [key in found for key in keys]

    def children(self, prefix: str) -> list[str]:
        return sorted({key.partition("/")[0] for key in self._keys(prefix)})


Files: TypeAlias = Folder | Archive
