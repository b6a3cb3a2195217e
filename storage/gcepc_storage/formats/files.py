"""Opening other tools' files, and naming them when that fails."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import IO, TypeVar

from ..errors import GcepcError, InputError, NotFoundError, StoreError
from ..location import Location

T = TypeVar("T")

_REMOTE_BLOCK_BYTES = 2**20
_REQUESTS_AT_ONCE = 4

_LARGEST_WITHOUT_RANGES = 16 * 2**20
"""A file may be downloaded whole for each part of it that is wanted, up to this size."""


@contextlib.contextmanager
def open_random(location: Location, ahead: int = _REMOTE_BLOCK_BYTES) -> Iterator[IO[bytes]]:
    """Open a file for scattered reads, where fsspec's usual read-ahead would be wasted."""
    try:
        with location.naming_errors("open"):
            fs, path = location.filesystem()
            file = location.open() if location.local else fs.open(path, block_size=ahead)
    except NotFoundError:
        raise not_visible(location) from None
    with file:
        yield file


def read_part(location: Location, start: int | None = None, stop: int | None = None) -> bytes:
    """The bytes `[start:stop]` of a file."""
    with location.naming_errors("read"):
        fs, path = location.filesystem()
        content = bytes(fs.cat_file(path, start=start, end=stop))
    first = start or 0
    asked = stop - first if stop is not None else -first if first < 0 else len(content)
    if len(content) <= asked:
        return content
    # A plain web server answers a request for a range with the whole file.
    if len(content) > _LARGEST_WITHOUT_RANGES:
        raise StoreError(
            f"Cannot read a part of {location}: its server does not answer range requests. "
            "Download it first."
        )
    return content[start:stop]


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
        cause = location.redact(f"{type(error).__name__}: {error}").rstrip(".")
        raise StoreError(
            f"Cannot read {location} as {kind}: {cause}. It may be damaged or cut short."
        ) from None
