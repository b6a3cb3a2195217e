"""Text files as people save them, as chunks of whole UTF-8 lines that end in a line feed."""

from __future__ import annotations

import bz2
import codecs
import contextlib
import dataclasses
import gzip
import lzma
import re
import zlib
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from ...errors import InputError
from ...location import Location

CHUNK_BYTES = 4 * 2**20
MAX_LINE_BYTES = 16 * 2**20
COMMENT_MARKS = "#", "%"
SPREADSHEET_ERROR = r"^#(N/A|[A-Z][A-Z/0]*[!?])"
"""A cell such as #DIV/0!, whose line must be refused, not skipped as a comment."""

_HEAD_BYTES = 2**16
_DECOMPRESSORS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LOOKALIKES = {"\N{MINUS SIGN}": "-", "\N{NO-BREAK SPACE}": " ", "\ufeff": "", "\x1a": ""}
_BANNER = re.compile(r'"?%%?\s*MatrixMarket', re.IGNORECASE)
_LINES_ABOVE_BANNER = 100


@dataclasses.dataclass(frozen=True)
class Chunk:
    content: bytes
    lines: range
    """The numbers of its lines in the file, which count from 1."""

    def text(self) -> str:
        try:
            text = self.content.decode()
        except UnicodeDecodeError:
            # Numbers are ASCII in every code page, so a wrong guess can only garble labels.
            text = self.content.decode("cp1252", "replace")
        for lookalike, plain in _LOOKALIKES.items():
            text = text.replace(lookalike, plain)
        return text


class TextFile:
    """A text file, whose compression and encoding are told from its first bytes."""

    def __init__(self, location: Location) -> None:
        self.location = location

    def error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.location}, line {line}: {cause}")

    def lines(self) -> Iterator[tuple[int, str]]:
        """The lines that are not blank, with their numbers. For headers: this is not fast."""
        for chunk in self.chunks(size=_HEAD_BYTES):
            for number, line in zip(chunk.lines, chunk.text().split("\n"), strict=False):
                if line.strip(' \t\f\v,;|"'):
                    yield number, line

    def banner(self) -> tuple[int, str] | None:
        """The Matrix Market banner and its line, if nothing but a title is above it."""
        for number, line in self.lines():
            if _BANNER.match(line.lstrip()):
                return number, line
            if number > _LINES_ABOVE_BANNER or re.fullmatch(r"[-+.,;eE\d\s]+", line):
                break
        return None

    def chunks(self, first_line: int = 1, size: int | None = None) -> Iterator[Chunk]:
        """The file from `first_line` on, about `size` bytes at a time."""
        line, rest = 1, b""
        for piece in self._pieces(size or CHUNK_BYTES):
            end = piece.rfind(b"\n") + 1
            if not end:
                rest += piece
                if len(rest) > MAX_LINE_BYTES:
                    limit = f"{MAX_LINE_BYTES // 2**20} MiB"
                    raise self.error(line, f"it is longer than {limit}. Put one entry on a line.")
                continue
            content, rest = b"".join([rest, memoryview(piece)[:end]]), piece[end:]
            if (at := content.find(b"\0")) >= 0:
                raise self.error(
                    line + content.count(b"\n", 0, at),
                    "it holds a zero byte, so the file is damaged, or is not in a format that "
                    "gcepc reads.",
                )
            stop = line + int(np.count_nonzero(np.frombuffer(content, np.uint8) == ord("\n")))
            if line < first_line < stop:
                content = content.split(b"\n", first_line - line)[-1]
            if first_line < stop:
                yield Chunk(content, range(max(line, first_line), stop))
            line = stop

    def _pieces(self, size: int) -> Iterator[bytes]:
        """The content with every line, the last one too, ended by a line feed."""
        after_return, ended = False, True
        for piece in self._decoded(size):
            if not piece:
                continue
            # The two halves of a CRLF may fall in different pieces.
            skip = after_return and piece.startswith(b"\n")
            after_return, ended = piece.endswith(b"\r"), piece.endswith((b"\r", b"\n"))
            if b"\r" in piece:
                piece = piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            yield piece[1:] if skip else piece
        if not ended:
            yield b"\n"

    def _decoded(self, size: int) -> Iterator[bytes]:
        with self._open() as file:
            piece = file.read(max(size, 4))
            encoding = _wide_encoding(piece)
            decoder = encoding and codecs.getincrementaldecoder(encoding)("replace")
            piece = piece.removeprefix(codecs.BOM_UTF8) or file.read(size)
            while piece:
                yield decoder.decode(piece).encode() if decoder else piece
                piece = file.read(size)
            if decoder:
                yield decoder.decode(b"", final=True).encode()

    @contextlib.contextmanager
    def _open(self) -> Iterator[IO[bytes]]:
        with self.location.naming_errors("read"), self.location.open() as file:
            magic = file.read(8)
            file.seek(0)
            opener = next((o for m, o in _DECOMPRESSORS.items() if magic.startswith(m)), None)
            if opener is None:
                yield file
                return
            try:
                with opener(file) as inner:
                    yield inner
            except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
                raise InputError(
                    f"{self.location} is cut short or damaged: {error}. Fetch or write it again."
                ) from None


def _wide_encoding(head: bytes) -> str | None:
    """The encoding, where it is one in which ASCII takes more than a byte."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    zeros = [byte == 0 for byte in head[:4]]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    return "utf-16-be" if zeros == [True, False, True, False] else None


def is_comment(line: str) -> bool:
    bare = line.lstrip(' \t"')
    return bare.startswith(COMMENT_MARKS) and not re.match(SPREADSHEET_ERROR, bare)


def quoted(text: str) -> str:
    """A piece of a file, short enough for a message."""
    text = text.strip()
    return repr(text if len(text) <= 60 else text[:59] + "…")
