"""Opening other tools' files, and naming them when that fails."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import IO

from ..errors import GcepcError, NotFoundError, StoreError
from ..location import Location

_REMOTE_BLOCK_BYTES = 2**20


@contextlib.contextmanager
def open_random(location: Location) -> Iterator[IO[bytes]]:
    """Open a file for scattered reads, where fsspec's usual read-ahead would be wasted."""
    try:
        with location.naming_errors("open"):
            fs, path = location.filesystem()
            file = (
                location.open() if location.local else fs.open(path, block_size=_REMOTE_BLOCK_BYTES)
            )
    except NotFoundError:
        raise not_visible(location) from None
    with file:
        yield file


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
