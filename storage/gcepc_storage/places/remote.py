"""Requests to fsspec's file systems: few, several at once, and never with a name as a pattern.

fsspec's `rm`, `cat`, `put`, `get`, `copy` and `mv` expand ``*``, ``?`` and ``[``. Their forms
that end in `_file` do not, and nor does `find`.
"""

from __future__ import annotations

import asyncio
import collections
import contextlib
import errno
import functools
import glob
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

from fsspec.asyn import AsyncFileSystem

from . import web

REQUEST_BYTES = 4 * 2**20
"""The size of a store's reads and small files, unless a single dense row is larger."""

PART_BYTES = 5 * 2**20
"""A large file is sent to S3 in parts of this size, the least that it takes."""

IN_FLIGHT = 4
"""Requests that one reader or writer has under way. A dense tile's writer has room for 2 more."""

KEPT_BYTES = 8 * 2**20
"""Row offsets of remote tiles that a process keeps, since each is asked for several times."""

REMOTE_WRITE_BYTES = (3 + IN_FLIGHT + 1) * PART_BYTES
"""What writing one remote tile may hold: a part for each array, those under way, and buffers."""

REMOTE_READ_BYTES = (IN_FLIGHT + 2) * REQUEST_BYTES + KEPT_BYTES
"""What reading a remote store may hold beyond the window that is read."""

T = TypeVar("T")


def _is_s3(fs: Any) -> bool:
    return _is_async(fs) and "s3" in fs.protocol


def _is_async(fs: Any) -> bool:
    # By its true type, since a cache passes itself off as the file system that it wraps.
    return issubclass(type(fs), AsyncFileSystem) and fs.async_impl


def start(fs: Any, method: str, *arguments: Any, **options: Any) -> Callable[[], Any]:
    """Begin a call, and return a function that waits for its result.

    A file system that cannot work in the background makes the call when it is waited for.
    """
    if not _is_async(fs):
        return functools.partial(getattr(fs, method), *arguments, **options)
    call = getattr(fs, f"_{method}")(*arguments, **options)
    return asyncio.run_coroutine_threadsafe(call, fs.loop).result


def ahead(started: Iterable[T], width: int = IN_FLIGHT) -> Iterator[T]:
    """The same items, with `width` of them begun before the first is handed out."""
    queue: collections.deque[T] = collections.deque()
    for item in started:
        queue.append(item)
        if len(queue) == width:
            yield queue.popleft()
    while queue:
        yield queue.popleft()


def fetch(fs: Any, path: str, span: range | None) -> Callable[[], bytes]:
    """Begin to read a file, or as much of `span` as it has."""
    if "http" in fs.protocol:
        reading = web.read(fs, path) if span is None else web.read(fs, path, span.start, span.stop)
        return asyncio.run_coroutine_threadsafe(reading, fs.loop).result
    if span is None:
        # Without a range, s3fs first asks for the size.
        wait = start(fs, "cat_file", path, start=0 if _is_s3(fs) else None)
    else:
        wait = start(fs, "cat_file", path, start=span.start, end=span.stop)

    def content() -> bytes:
        try:
            return bytes(wait())
        except OSError as error:
            if (
                getattr(error.__cause__, "response", {}).get("Error", {}).get("Code")
                == "InvalidRange"
            ):
                return b""
            raise

    return content


def kind(fs: Any, path: str) -> str | None:
    """Whether a "file" or a "directory" is there. A refusal or an outage is not an absence."""
    try:
        try:
            return str(fs.info(path)["type"])
        except PermissionError:
            # A policy for all below a prefix does not cover the prefix's own name.
            return "file" if fs.ls(path, detail=False) == [path] else "directory"
    except FileNotFoundError:
        return None


def is_file(fs: Any, path: str) -> bool:
    if _is_s3(fs) and "/" in path:
        # `info` would go on to look for a folder.
        with contextlib.suppress(PermissionError):
            try:
                fetch(fs, path, range(1))()
            except FileNotFoundError:
                return False
            return True
    return kind(fs, path) == "file"


def is_vacant(fs: Any, path: str) -> bool:
    """Whether nothing is there. On S3, the file and the folder are looked for at once."""
    if not (_is_s3(fs) and "/" in path):
        return kind(fs, path) is None
    folder = start(fs, "isdir", path)
    return not (is_file(fs, path) or folder())


def list_files(fs: Any, path: str) -> Callable[[], list[str]]:
    """Begin to list the files at any depth below `path`. A folder's marker ends in a slash."""
    parent, _, name = path.rpartition("/")
    if _is_s3(fs) and parent:
        # This is one request even where there is nothing.
        wait = start(fs, "find", parent, prefix=f"{name}/")
    else:
        wait = start(fs, "find", path)

    def files() -> list[str]:
        try:
            try:
                found = wait()
            except PermissionError:
                # Older releases of s3fs go on to look at the parent.
                found = fs.find(path)
        except FileNotFoundError:
            return []
        return [file.removeprefix(f"{path}/") for file in found if file.startswith(f"{path}/")]

    return files


def in_folder(fs: Any, path: str, write: Callable[[], Any], again: Callable[[], Any]) -> None:
    """Call `write`. If that fails for want of a folder, make it and call `again`.

    Object stores need no folders. There, `makedirs` would create a mistyped bucket.
    """
    try:
        write()
    except FileNotFoundError:
        top = path[: path.find("/", 1)] if "/" in path[1:] else path
        if _is_s3(fs) or not fs.exists(top):
            remedy = "Check its name, or create it first"
            raise OSError(errno.ENXIO, f"there is no bucket or folder {top!r}. {remedy}") from None
        fs.makedirs(path.rpartition("/")[0], exist_ok=True)
        again()


def copy_small(fs: Any, source: str, target: str) -> None:
    """Have the server copy a file of under 5 GB, or rename it if it cannot copy, as with SFTP."""
    if _is_s3(fs):
        # `cp_file` would first ask for the size.
        bucket, _, key = source.partition("/")
        origin = {"Bucket": bucket, "Key": key}
        fs.call_s3("copy_object", CopySource=origin, Bucket=bucket, Key=target.partition("/")[2])
        fs.invalidate_cache(target)
        return
    try:
        fs.cp_file(source, target)
    except NotImplementedError:
        fs.mv(source, target)


def remove_files(fs: Any, paths: Sequence[str]) -> None:
    """Remove exactly these files, in bulk where the names allow it."""
    plain = {path for path in paths if glob.escape(path) == path and not path.endswith("/")}
    if len(plain) > 1:
        with contextlib.suppress(FileNotFoundError, PermissionError):
            fs.rm(sorted(plain))
            paths = [path for path in paths if path not in plain]
    for wait in ahead((start(fs, "rm_file", path) for path in paths), 4 * IN_FLIGHT):
        with contextlib.suppress(FileNotFoundError):
            wait()


def remove_folders(fs: Any, path: str) -> None:
    """Remove the empty folders at and below `path`, on a file system that has real ones."""
    if not _is_async(fs):
        with contextlib.suppress(OSError):
            found = fs.find(path, withdirs=True, detail=True)
            inside = (name for name, info in found.items() if info["type"] == "directory")
            for folder in sorted({path, *inside}, reverse=True):
                fs.rmdir(folder)
