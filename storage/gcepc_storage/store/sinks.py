"""Where a writer's bytes go: straight to a local file, or to an upload once a file is whole."""

from __future__ import annotations

import collections
import contextlib
import io
import os
from collections.abc import Callable, Sequence
from typing import Any

from .. import disk
from ..errors import StoreError
from ..location import Location
from ..remote import IN_FLIGHT, REQUEST_BYTES

_LOCAL_SHARD_BYTES = 2**30


def shard_bytes_at(location: Location) -> int:
    """How large files are made there. A remote one is held in memory until it is sent."""
    return _LOCAL_SHARD_BYTES if location.local else REQUEST_BYTES


class Uploads:
    """Files that are being written while their writer goes on."""

    def __init__(self, width: int = IN_FLIGHT) -> None:
        self.width = width
        self._waits: collections.deque[Callable[[], None]] = collections.deque()

    def add(self, file: Location, content: bytes) -> None:
        self.wait(self.width - 1)
        self._waits.append(file.start_write(content))

    def wait(self, leaving: int = 0) -> None:
        while len(self._waits) > leaving:
            self._waits.popleft()()

    def settle(self) -> None:
        """Wait for all to arrive or fail, so that none comes after what was written is removed."""
        while self._waits:
            with contextlib.suppress(StoreError):
                self.wait()


class LocalSink:
    """Writes the files of a folder, one after another. `guard` is called before each is made."""

    def __init__(self, folder: Location, guard: Callable[[], None]) -> None:
        self._folder, self._guard = folder, guard
        self._key = ""
        self._file: int | None = None

    def write(self, key: str, parts: Sequence[Any], size: int, last: bool) -> None:
        try:
            if key != self._key:
                self._guard()
                self._file = disk.create(f"{self._folder.url}/{key}", first=not self._key)
                self._key = key
            elif self._file is None:
                self._file = os.open(f"{self._folder.url}/{key}", disk.APPEND)
            assert self._file is not None
            disk.write_all(self._file, parts, size)
        except OSError:
            self._guard()
            with (self._folder / key).naming_errors("write"):
                raise
        if last:
            self.pause()

    def pause(self) -> None:
        """Close the file for now. A task may have more writers than it may have open files."""
        if self._file is not None:
            file, self._file = self._file, None
            try:
                os.close(file)
            except OSError:
                with (self._folder / self._key).naming_errors("write"):
                    raise


class RemoteSink:
    """The same for a remote folder, where a guard would cost as much as the write."""

    def __init__(self, folder: Location, uploads: Uploads) -> None:
        self._folder, self._uploads = folder, uploads
        self._held = io.BytesIO()

    def write(self, key: str, parts: Sequence[Any], size: int, last: bool) -> None:
        self._held.writelines(parts)
        if last:
            content, self._held = self._held.getvalue(), io.BytesIO()
            self._uploads.add(self._folder / key, content)

    def pause(self) -> None:
        pass
