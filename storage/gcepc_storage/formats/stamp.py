"""Telling whether another tool's files have changed, if possible without reading them.

A stamp is part of a job's recipe. If that of the same files changed from one release to the next,
an interrupted job could not be resumed. `watch` sees what a stamp misses.
"""

from __future__ import annotations

import hashlib
import os
import stat
from collections.abc import Iterator, Sequence
from typing import Any

from ..places.location import Location
from .files import for_each

VERSION_KEYS = "size", "mtime", "ETag", "etag", "updated"

_LARGEST_DOWNLOAD = 16 * 2**20
"""Last-Modified counts whole seconds, so a file up to this size is read rather than believed."""


def stamp(location: Location) -> str:
    """A digest of the names, sizes and versions of the files there; it changes as they do."""
    with location.naming_errors("list"):
        if location.local:
            files = list(local_files(location))
        elif location.listable:
            fs, path = location.filesystem()
            found = fs.find(path, detail=True).items()
            files = [(name.removeprefix(path), _version(**info)) for name, info in found]
        else:
            files = [("", _served_version(location))]
    digest = hashlib.sha256()
    for file in sorted(files):
        digest.update(repr(file).encode())
    return digest.hexdigest()


def stamps(locations: Sequence[Location]) -> list[str]:
    return for_each(stamp, locations)


def _version(**info: Any) -> list[Any]:
    return [info.get(key) for key in VERSION_KEYS]


def local_files(location: Location) -> Iterator[tuple[str, list[Any]]]:
    """The path from `location` and the version of each file there, and of each link."""
    return _local_files(os.path.realpath(location.url), "", ())


def _local_files(
    path: str, name: str, above: tuple[tuple[int, int], ...]
) -> Iterator[tuple[str, list[Any]]]:
    """The files at `path`, through links too. `above` are the folders that lead there."""
    try:
        status = os.lstat(path)
        if stat.S_ISLNK(status.st_mode):
            # Caches of data give many files one size and time, so the target's name counts too.
            yield f"{name} ->", [os.path.realpath(path)]
            status = os.stat(path)
    except FileNotFoundError:
        return
    if not stat.S_ISDIR(status.st_mode):
        yield name, _version(size=status.st_size, mtime=status.st_mtime)
    elif (folder := (status.st_dev, status.st_ino)) not in above:
        for child in os.listdir(path):
            yield from _local_files(f"{path}/{child}", f"{name}/{child}", (*above, folder))


def _served_version(location: Location) -> list[Any]:
    """What a web server says of a file's version; if that is too little, a digest of the file."""
    if not location.is_file():
        return []
    fs, path = location.filesystem()
    info = fs.info(path)
    told = [info.get(key) for key in ("ETag", "Content-MD5", "Digest")]
    if (info["size"] or 0) > _LARGEST_DOWNLOAD:
        told.append(info.get("Last-Modified"))
    if any(told):
        return [info["size"], *told]
    digest = hashlib.sha256()
    # Without a block size, the file is streamed in one request.
    with fs.open(path, block_size=0) as file:
        while piece := file.read(2**20):
            digest.update(piece)
    return [digest.hexdigest()]
