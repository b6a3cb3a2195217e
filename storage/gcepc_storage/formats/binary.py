"""What the readers of binary files and of arrays share."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np

from .. import blocks
from ..blocks import Block
from ..errors import GcepcError, NotFoundError, StoreError
from ..location import Location
from ..retile import DENSE_TILE_WIDTH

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
        raise unseen(location) from None
    with file:
        yield file


def unseen(location: Location) -> NotFoundError:
    """The error for a path that was there when the matrix was opened, perhaps on another host."""
    return NotFoundError(
        f"{location} was removed, or this process cannot see it. Workers need a path on a shared "
        "file system, or a URL."
    )


@contextlib.contextmanager
def refusing(location: Location, kind: str) -> Iterator[None]:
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


def sparse_dtype(dtype: Any, name: str) -> np.dtype:
    """The dtype of sparse blocks of such values. SciPy's sparse arrays have no half precision."""
    checked = blocks.check_dtype(dtype, name)
    return np.dtype(np.float32) if checked == np.float16 else checked


def narrowed(pieces: Iterable[tuple[int, int, Block]]) -> Iterator[tuple[int, int, Block]]:
    """Dense blocks at (first row, first column), cut to the width of tiles."""
    for row, col, block in pieces:
        for panel in blocks.steps(range(block.shape[1]), DENSE_TILE_WIDTH):
            yield row, col + panel.start, block[:, blocks.as_slice(panel)]
