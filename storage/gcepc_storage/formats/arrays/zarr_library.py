"""Opening an array with zarr-python, which takes a worker a while to import."""

from __future__ import annotations

import asyncio
import io
from collections.abc import Iterable
from typing import Any, NoReturn

import zarr
from zarr.abc.store import OffsetByteRequest, RangeByteRequest, Store

from ...errors import GcepcError
from ...places.web import ZARR_METADATA
from ..files import not_visible
from .zarr_files import Files


def open_array(files: Files, path: str, version: Any) -> Any:
    try:
        return zarr.open_array(_ReadOnlyStore(files), path=path, mode="r", zarr_format=version)
    except FileNotFoundError as error:
        raise error if isinstance(error, GcepcError) else not_visible(files.location) from None


class _ReadOnlyStore(Store):
    """Gives zarr-python the files. Its own stores cannot read a zip file at a URL, and do not
    tell a chunk that is absent from a store that this process cannot see.
    """

    supports_writes = supports_deletes = supports_listing = False

    def __init__(self, files: Files) -> None:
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
        if key.endswith((*ZARR_METADATA, ".zattrs")):
            content = await asyncio.to_thread(self._files.document, key)
        else:
            content = await asyncio.to_thread(self._files.get, key, start, stop)
        return None if content is None else prototype.buffer.from_bytes(content)

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[Any]) -> list[Any]:
        return [await self.get(key, prototype, part) for key, part in key_ranges]

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self._files.get, key, 0, 1) is not None

    def _unsupported(self, *arguments: Any) -> NoReturn:
        raise io.UnsupportedOperation("This store only reads single keys.")

    set = delete = list = list_dir = list_prefix = _unsupported  # type: ignore[assignment]
