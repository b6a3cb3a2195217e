"""Local files, in few system calls."""

from __future__ import annotations

import contextlib
import errno
import os
import shutil
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

_BINARY = getattr(os, "O_BINARY", 0)
READ, APPEND = os.O_RDONLY | _BINARY, os.O_WRONLY | os.O_APPEND | _BINARY
_CREATE = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | _BINARY
_REMOVERS = 8


def create(path: str, first: bool = False) -> int:
    """The descriptor of a new, empty file, with its folders made; at once for their `first`."""
    # A job that ends removes folders that are empty, perhaps one that was made just now.
    for attempt in range(8):
        try:
            if first or attempt:
                _make_folder(os.path.dirname(path))
            return os.open(path, _CREATE, 0o666)
        except FileNotFoundError:
            continue
    return os.open(path, _CREATE, 0o666)


def _make_folder(path: str) -> None:
    try:
        os.mkdir(path)
    except FileExistsError:
        pass
    except FileNotFoundError:
        _make_folder(os.path.dirname(path))
        with contextlib.suppress(FileExistsError):
            os.mkdir(path)


def write_all(file: int, parts: Sequence[Any], size: int) -> None:
    """Write buffers of `size` bytes in all, end to end."""
    done = os.writev(file, parts) if hasattr(os, "writev") else 0
    if done < size:
        rest = memoryview(b"".join(parts))[done:]
        while rest:
            rest = rest[os.write(file, rest) :]


def read_all(file: int, offset: int, parts: Sequence[Any], size: int) -> int:
    """Fill byte arrays from `offset`, and say how far: less than `size` if the file ends."""
    done = os.preadv(file, parts, offset) if hasattr(os, "preadv") else 0
    if done >= size:
        return done
    with open(file, "rb", closefd=False) as stream:
        stream.seek(offset)
        return sum(map(stream.readinto, parts))


def expect(file: int, span: range) -> None:
    """Have the system fetch some bytes that will be read soon, where it can."""
    if hasattr(os, "posix_fadvise"):
        with contextlib.suppress(OSError):
            os.posix_fadvise(file, span.start, len(span), os.POSIX_FADV_WILLNEED)


def remove_tree(path: str) -> None:
    """As far as it can. Removing a file may wait for the disk, so many go at once."""
    # Threads cannot be started while Python exits.
    with contextlib.suppress(OSError, RuntimeError):
        inside = [] if os.path.islink(path) else [entry.path for entry in list(os.scandir(path))]
        if len(inside) > _REMOVERS:
            with ThreadPoolExecutor(_REMOVERS, "gcepc-cleanup") as pool:
                for each in inside:
                    pool.submit(shutil.rmtree, each, ignore_errors=True)
        else:
            for each in filter(os.path.isdir, inside):
                remove_tree(each)
    shutil.rmtree(path, ignore_errors=True)


def sync(path: str) -> None:
    """Wait until a file, or a folder's list of names, is on the disk."""
    try:
        file = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
        try:
            os.fsync(file)
        finally:
            os.close(file)
    except OSError as error:
        # Not every system can do this, least of all for a folder.
        unable = error.errno in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS)
        if not (unable or (isinstance(error, PermissionError) and os.path.isdir(path))):
            raise


def sync_tree(path: str) -> None:
    """The same, for all that is in the folder too."""
    for folder, folders, files in os.walk(path):
        for name in files + folders:
            sync(os.path.join(folder, name))
    sync(path)
