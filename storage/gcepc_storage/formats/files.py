"""Opening other tools' files, and naming them when that fails."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import IO, TypeVar

from fsspec.asyn import sync

from ..errors import GcepcError, InputError, NotFoundError, StoreError
from ..places import web
from ..places.location import Location

T = TypeVar("T")

_REMOTE_BLOCK_BYTES = 2**20
_REQUESTS_AT_ONCE = 4

_LARGEST_WITHOUT_RANGES = 16 * 2**20
"""A file may be downloaded whole for each part of it that is wanted, up to this size."""


@contextlib.contextmanager
def open_random(location: Location, ahead: int = _REMOTE_BLOCK_BYTES) -> Iterator[IO[bytes]]:
    """Open a file for scattered reads, where fsspec's usual read-ahead would be wasted."""
    try:
        file = location.open(ahead)
    except NotFoundError:
        raise not_visible(location) from None
    with file:
        yield file


def read_part(location: Location, start: int | None = None, stop: int | None = None) -> bytes:
    """The bytes `[start:stop]` of a file."""
    with location.naming_errors("read"):
        fs, path = location.filesystem()
        if location.listable:
            return bytes(fs.cat_file(path, start=start, end=stop))
        return bytes(sync(fs.loop, web.read, fs, path, start or 0, stop, _LARGEST_WITHOUT_RANGES))


def size_for_parts(location: Location) -> int:
    """The size of a remote file of which each task will read some parts."""
    try:
        with location.naming_errors("open"):
            fs, path = location.filesystem()
            size = fs.info(path)["size"] if location.listable else web.stated_size(fs, path)
    except NotFoundError:
        raise not_visible(location) from None
    if size is None:
        with location.naming_errors("read"):
            size = len(sync(fs.loop, web.read, fs, path, 0, _LARGEST_WITHOUT_RANGES + 1))
        if size > _LARGEST_WITHOUT_RANGES:
            raise StoreError(
                f"Cannot read a part of {location}: its server gives no size. Download it first."
            )
    return int(size)


def for_each(ask: Callable[[Location], T], files: Sequence[Location]) -> list[T]:
    """An answer for each file. Several are asked at once, since each may wait for a server."""
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        return list(pool.map(ask, files))


def refuse_dangling(location: Location) -> None:
    """Raise if a path that is not there leads through a link whose target is missing."""
    if not location.local:
        return
    path = location.url
    while not os.path.lexists(path):
        path = os.path.dirname(path)
    if not os.path.exists(path):
        raise NotFoundError(
            f"{path} is a link to {os.readlink(path)}, which does not exist or which this process "
            "cannot see. Fetch the data first, as with `git annex get` or `dvc pull`."
        )


def rewritten(name: object) -> InputError:
    """The error for a file whose header no longer says what it did."""
    return InputError(
        f"{name} has changed since it was opened: its shape, type or layout is another. "
        "Open it again."
    )


def changed(name: object) -> InputError:
    """The error for a file whose content no longer fits what its first reading found."""
    return InputError(f"{name} has changed since it was opened. Open it again.")


def counting_order(name: str) -> list[tuple[str, int]]:
    """A key for sorting the names of shards, by which part 10 follows part 9."""
    return [(text, int(digits or -1)) for text, digits in re.findall(r"(\D*)(\d*)", name)]


def not_visible(location: Location) -> NotFoundError:
    """The error for a path that was there when the matrix was opened, perhaps on another host."""
    return NotFoundError(
        f"{location} was removed, or this process cannot see it. Workers need a path on a shared "
        "file system, or a URL."
    )


@contextlib.contextmanager
def naming_damage(location: Location, kind: str) -> Iterator[None]:
    """Name the file when a library fails on it. Libraries raise every kind of error for that."""
    try:
        yield
    except (GcepcError, MemoryError, Warning):
        raise
    except Exception as error:
        if isinstance(error.__context__, StoreError):
            # zipfile takes a transfer that fails for a file that is no zip.
            raise error.__context__ from None
        cause = location.redact(f"{type(error).__name__}: {error}").rstrip(".")
        raise StoreError(
            f"Cannot read {location} as {kind}: {cause}. It may be damaged or cut short."
        ) from None
