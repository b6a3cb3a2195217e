"""Text files as people save them, as chunks of whole UTF-8 lines that end in a line feed."""

from __future__ import annotations

import codecs
import copy
import dataclasses
import re
from collections.abc import Generator, Iterator

import numpy as np

from ...errors import InputError
from ...messages import shortened
from ...places.location import Location
from .containers import find_text, open_text

CHUNK_BYTES = 4 * 2**20
MAX_LINE_BYTES = 16 * 2**20
COMMENT_MARKS = "#", "%"
SPREADSHEET_ERROR = r"^#(N/A|[A-Z][A-Z/0]*[!?])"
"""A cell such as #DIV/0!, whose line must be refused, not skipped as a comment."""

GUESSED_ENCODING = (
    "it is not UTF-8, so its names are read as Windows-1252. If they look wrong, save it as UTF-8."
)

_HEAD_BYTES = 2**16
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
_MTX_NAME = re.compile(r"\.(mtx|mm)(\.(gz|bz2|xz|zst|lz4))?$", re.IGNORECASE)
_WINDOWS_1252 = {
    0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)
}
"""For each byte that `surrogateescape` could not decode, a character of its own."""


@dataclasses.dataclass(frozen=True)
class Chunk:
    content: bytes
    lines: range
    """The numbers of its lines in the file, which count from 1."""

    def exact_text(self) -> str:
        try:
            return self.content.decode()
        except UnicodeDecodeError:
            # Numbers are ASCII in every code page, so a wrong guess can only garble labels.
            return self.content.decode(errors="surrogateescape").translate(_WINDOWS_1252)

    def is_unicode(self) -> bool:
        return self.content.isascii() or self.exact_text().encode() == self.content

    def text(self) -> str:
        return plain(self.exact_text())


class TextFile:
    """A text file, whose compression and encoding are told from its first bytes."""

    top = 1
    """The line where it is taken to begin."""

    def __init__(self, location: Location) -> None:
        self.location = location
        self.member = find_text(location)
        """The file's name within a tar archive."""

    @property
    def named_mtx(self) -> bool:
        return bool(_MTX_NAME.search(self.member or self.location.name))

    def below(self, line: int) -> TextFile:
        rest = copy.copy(self)
        rest.top = line + 1
        return rest

    def error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.location}, line {line}: {cause}")

    def lines(self, first_line: int = 1) -> Generator[tuple[int, str], None, None]:
        """The lines that are not blank, with their numbers. For headers: this is not fast."""
        for chunk in self.chunks(first_line, _HEAD_BYTES):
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

    def chunks(
        self, first_line: int = 1, size: int | None = None, exact: bool = False
    ) -> Iterator[Chunk]:
        """The file from `first_line` on, about `size` bytes at a time.

        With `exact`, lines keep their carriage returns, which may be inside a quoted name.
        """
        line, rest, first_line = 1, b"", max(first_line, self.top)
        for piece in self._pieces(size or CHUNK_BYTES):
            if not exact and b"\r" in piece:
                piece = piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            end = piece.rfind(b"\n") + 1
            end = max(end, piece.rfind(b"\r", end) + 1)
            if not end:
                rest += piece
                if len(rest) > MAX_LINE_BYTES:
                    limit = f"{MAX_LINE_BYTES // 2**20} MiB"
                    raise self.error(line, f"it is longer than {limit}. Write triplets, or .npy.")
                continue
            content, rest = b"".join([rest, memoryview(piece)[:end]]), piece[end:]
            if (at := content.find(b"\0")) >= 0:
                raise self.error(
                    line + content.count(b"\n", 0, at),
                    "it holds a zero byte, so the file is damaged, or is not in a format that "
                    "gcepc reads.",
                )
            stop = line + int(np.count_nonzero(np.frombuffer(content, np.uint8) == ord("\n")))
            if exact and b"\r" in content:
                stop += content.count(b"\r") - content.count(b"\r\n")
            if line < first_line < stop:
                content = re.split(rb"\r\n?|\n", content, maxsplit=first_line - line)[-1]
            if first_line < stop:
                yield Chunk(content, range(max(line, first_line), stop))
            line = stop

    def _pieces(self, size: int) -> Iterator[bytes]:
        """The content with its last line ended, in pieces that never part a CRLF."""
        held, ended = b"", True
        for piece in filter(None, self._decoded(size)):
            piece, ended = held + piece, piece.endswith(b"\n")
            held = b"\r" if piece.endswith(b"\r") else b""
            yield piece.removesuffix(held)
        if not ended:
            yield held + b"\n"

    def _decoded(self, size: int) -> Iterator[bytes]:
        with open_text(self.location, self.member) as file:
            piece = file.read(max(size, 4))
            encoding = _wide_encoding(piece)
            decoder = encoding and codecs.getincrementaldecoder(encoding)("replace")
            piece = piece.removeprefix(codecs.BOM_UTF8) or file.read(size)
            while piece:
                yield decoder.decode(piece).encode() if decoder else piece
                piece = file.read(size)
            if decoder:
                yield decoder.decode(b"", final=True).encode()


def _wide_encoding(head: bytes) -> str | None:
    """The encoding, where it is one in which ASCII takes more than a byte."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    zeros = [byte == 0 for byte in head[:4]]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    return "utf-16-be" if zeros == [True, False, True, False] else None


def plain(text: str) -> str:
    """Without the characters that only look like those of a number, or like none."""
    for lookalike, replacement in _LOOKALIKES.items():
        text = text.replace(lookalike, replacement)
    return text


def count_lines(text: str) -> int:
    return text.count("\n") + text.count("\r") - text.count("\r\n")


def is_comment(line: str) -> bool:
    bare = line.lstrip(' \t"')
    return bare.startswith(COMMENT_MARKS) and not re.match(SPREADSHEET_ERROR, bare)


def quoted(text: str) -> str:
    """A piece of a file, short enough for a message."""
    return repr(shortened(text.strip(), 60))
