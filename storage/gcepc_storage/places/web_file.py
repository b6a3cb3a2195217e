"""A file at an HTTP address, in which a reader may seek whatever its server can do.

fsspec's own cannot seek without ranges or a size, and takes an answer that ends early for whole.
"""

from __future__ import annotations

import contextlib
import io
import os
import tempfile
from collections.abc import Callable
from typing import IO, Any

from fsspec.asyn import sync

from . import web

_PIECE_BYTES = 2**20


class WebFile(io.RawIOBase):
    """Asks for ranges. If the server sends the whole file instead, that is kept in a temporary
    file as far as it has been read.

    `naming_errors` gives a context in which a failure gets the file's name.
    """

    def __init__(self, fs: Any, url: str, naming_errors: Callable[[], Any]) -> None:
        self._fs, self._url, self._naming_errors = fs, url, naming_errors
        self._download: _Download | None = None
        self._at = 0
        self._size = web.stated_size(fs, url)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def close(self) -> None:
        if self._download and not self.closed:
            self._download.close()
        super().close()

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence == os.SEEK_END:
            with self._naming_errors():
                offset += self._whole().length() if self._size is None else self._size
        elif whence == os.SEEK_CUR:
            offset += self._at
        if offset < 0:
            raise OSError("cannot seek before the start of a file")
        self._at = offset
        return offset

    def readinto(self, buffer: Any) -> int:
        out = memoryview(buffer).cast("B")
        with self._naming_errors():
            content = self._read(range(self._at, self._at + len(out)))
        out[: len(content)] = content
        self._at += len(content)
        return len(content)

    def _read(self, span: range) -> bytes:
        """The start of `span` at least, unless the file ends before it."""
        if self._download or self._size is None:
            return self._whole().read(span)
        if not (span := range(span.start, min(span.stop, self._size))):
            return b""
        response = sync(self._fs.loop, web.request, self._fs, self._url, span.start, span.stop)
        if response.status not in (web.PARTIAL, web.BEYOND_THE_END):
            self._download = _Download(self._fs, response, self._size)
            return self._download.read(span)
        content: bytes = sync(self._fs.loop, web.part_of, response, span.start, span.stop)
        total = response.headers.get("Content-Range", "").partition("/")[2]
        if total.isdigit():
            _check_size(int(total), self._size)
        if not content:
            _check_size(span.start, self._size)
        return content

    def _whole(self) -> _Download:
        if not self._download:
            response = sync(self._fs.loop, web.request, self._fs, self._url)
            self._download = _Download(self._fs, response, self._size)
        return self._download


class _Download:
    """An answer with the whole file, which should have `size` bytes if that is known."""

    def __init__(self, fs: Any, response: Any, size: int | None) -> None:
        self._loop, self._response, self._size = fs.loop, response, size
        self._kept: IO[bytes] = tempfile.TemporaryFile()  # noqa: SIM115
        self._ended = False

    def read(self, span: range) -> bytes:
        self._advance(span.stop)
        self._kept.seek(span.start)
        return self._kept.read(len(span))

    def length(self) -> int:
        return self._advance(float("inf"))

    def _advance(self, stop: float) -> int:
        """Download up to `stop` or the end, and return how many bytes there are by now."""
        have = self._kept.seek(0, os.SEEK_END)
        while not self._ended and (have < stop or have == self._size):
            piece = sync(self._loop, self._response.content.read, _PIECE_BYTES)
            have += self._kept.write(piece)
            self._ended = not piece
        if self._size is not None and (self._ended or have > self._size):
            _check_size(have, self._size)
        return have

    def close(self) -> None:
        self._kept.close()
        # The loop is gone if the process is ending.
        with contextlib.suppress(RuntimeError):
            self._loop.call_soon_threadsafe(self._response.close)


def _check_size(found: int, stated: int) -> None:
    if found != stated:
        raise web.TransferError(
            f"its server gave its size as {stated:,} bytes, but sends {found:,}. The file has "
            "changed, or the transfer broke off: try again"
        )
