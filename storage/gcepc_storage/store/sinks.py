"""Where a writer's bytes go: straight to a local file, or to uploads of whole files or parts."""

from __future__ import annotations

import collections
import contextlib
import io
import os
from collections.abc import Callable, Sequence
from typing import Any

from ..errors import StoreError
from ..places import disk
from ..places.location import Location
from ..places.remote import IN_FLIGHT, PART_BYTES, REQUEST_BYTES
from .multipart import Multipart

_LARGE_SHARD_BYTES = 2**30


def shard_bytes_at(location: Location, in_parts: bool = False) -> int:
    """How large files are made there. A remote one is held whole, unless S3 takes it `in_parts`."""
    return _LARGE_SHARD_BYTES if location.local or (in_parts and location.on_s3) else REQUEST_BYTES


class Uploads:
    """Files that are being written while their writer goes on."""

    def __init__(self, width: int = IN_FLIGHT) -> None:
        self.width = width
        self._waits: collections.deque[Callable[[], None]] = collections.deque()
        self._in_parts: dict[str, Multipart] = {}

    def add(self, file: Location, content: bytes, last: bool = True) -> None:
        """Send a whole file, or the next part of one."""
        self.wait(self.width - 1)
        if file.url not in self._in_parts:
            if last:
                self._waits.append(file.start_write(content))
                return
            self._in_parts[file.url] = Multipart(file)
        upload = self._in_parts[file.url]
        self._waits.append(upload.start_part(content))
        if last:
            self._waits.append(upload.start_end())

    def wait(self, leaving: int = 0) -> None:
        while len(self._waits) > leaving:
            self._waits.popleft()()

    def settle(self) -> None:
        """Wait for all to arrive or fail, so that none comes after what was written is removed."""
        while self._waits:
            with contextlib.suppress(StoreError):
                self.wait()
        for upload in self._in_parts.values():
            if not upload.complete:
                upload.abort()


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
        for part in parts:
            rest = memoryview(part)
            # Some servers want all parts but the last to be of one size.
            while self._folder.on_s3 and len(rest) > (room := PART_BYTES - self._held.tell()):
                self._held.write(rest[:room])
                self._send(key, last=False)
                rest = rest[room:]
            self._held.write(rest)
        if last:
            self._send(key, last=True)

    def _send(self, key: str, last: bool) -> None:
        content, self._held = self._held.getvalue(), io.BytesIO()
        self._uploads.add(self._folder / key, content, last)

    def pause(self) -> None:
        pass
