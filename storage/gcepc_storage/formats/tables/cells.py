"""Chunks of a delimited table as one run of fields, at a cost that does not depend on its width.

PyArrow's CSV reader builds an array for each column of each chunk, which for thousands of columns
takes far longer than the numbers do. So NumPy finds the fields, and PyArrow converts them at once.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError
from . import lines
from .fields import WHITESPACE, is_number, miscounted
from .lines import MAX_LINE_BYTES, Chunk, TextFile, count_lines, is_comment
from .records import Record, misquoted, split_records, whole_records

_NEWLINE, _QUOTE, _TAB = b'\n"\t'

_LONG_LINE = 200
"""From this many bytes on, a step in Python for each line costs less than finding its fields."""


class Dialect(NamedTuple):
    delimiter: str
    width: int
    expected: str
    """What a line should hold, and what to do if it does not, for messages."""
    padded: bool = False
    """Whether blanks around a name are layout."""
    comments: bool = True
    """Whether a line that begins with # or %, and does not fit the table, is skipped."""
    words: bool = False
    """Whether the first field is a word that is never quoted, and may be any mark."""
    skips_empty: bool = False
    """Whether a line of empty fields is skipped, as a blank one is."""


class Cells(NamedTuple):
    content: np.ndarray
    """The fields as they are written, row by row, each with a zero byte after it."""
    ends: np.ndarray
    """Where those zeros are, in the shape of the table."""
    lines: Sequence[int]
    """The line of each row."""

    def column(self, at: int) -> pa.Array:
        stops = self.ends[:, at]
        starts = self.ends[:, at - 1] + 1 if at else np.append(0, self.ends[:, -1] + 1)[:-1]
        content = self.content[spanned(starts, stops)]
        offsets = np.append(0, np.cumsum(stops - starts))
        return pa.LargeStringArray.from_buffers(len(stops), *map(pa.py_buffer, (offsets, content)))

    def joined(self) -> tuple[np.ndarray, bytes]:
        """The offsets and the content of a PyArrow array of all the fields."""
        offsets = np.arange(1, -self.ends.size, -1, dtype=np.int32)
        offsets[0] = 0
        offsets[1:] += self.ends.reshape(-1)
        return offsets, self.content.tobytes().translate(None, b"\0")


def spanned(starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """All the positions of these ranges, one after the other."""
    lengths = stops - starts
    return np.repeat(stops - np.cumsum(lengths), lengths) + np.arange(lengths.sum())


class Splitter:
    def __init__(self, file: TextFile, dialect: Dialect, first_line: int) -> None:
        self._file, self._dialect, self._first_line = file, dialect, first_line
        self.guessed_encoding = False

    def chunks(self) -> Iterator[Chunk]:
        """One pass in UTF-8, never cut inside a quoted field."""
        rest, line = b"", self._first_line
        # A field of two bytes takes dozens on its way to a number, so the chunks are small.
        for chunk in self._file.chunks(line, lines.CHUNK_BYTES // 4, exact=True):
            content = chunk.content
            if not chunk.is_unicode():
                content, self.guessed_encoding = chunk.exact_text().encode(), True
            content, rest, stop = rest + content, b"", chunk.lines.stop
            if not self._dialect.words and b'"' in content and content.count(b'"') % 2:
                whole, cut = whole_records(content.decode(), self._dialect.delimiter)
                content, rest, stop = whole.encode(), cut.encode(), stop - count_lines(cut)
            if content:
                yield Chunk(content, range(line, stop))
            line = stop
            if len(rest) > MAX_LINE_BYTES:
                break
        if rest:
            raise misquoted(self._file, line)

    def split(self, chunk: Chunk) -> Cells:
        return _split_regular(chunk, self._dialect) or self._split_any(chunk)

    def first_column(self, chunk: Chunk) -> Cells:
        """At least that one. Long lines are not looked at further, so no other may hold text."""
        text, mark = chunk.content, self._dialect.delimiter.encode()
        if len(text) > _LONG_LINE * len(chunk.lines):
            ends = np.flatnonzero(np.frombuffer(text, np.uint8) == _NEWLINE).tolist()
            spans = itertools.pairwise([-1, *ends])
            heads = [text[a + 1 : max(a + 1, text.find(mark, a + 1, b))] for a, b in spans]
            cut = Chunk(b"\n".join([*heads, b""]), chunk.lines)
            regular = heads and all(map(bytes.strip, heads))
            if regular and (cells := _split_regular(cut, self._dialect._replace(width=1))):
                return cells
        return self.split(chunk)

    def names(self, cells: Cells, at: int) -> pa.Array:
        """A column, without the quotes and the padding."""
        texts = cells.column(at)
        if self._dialect.words:
            return texts
        bare = pc.ascii_trim(texts, " \t")
        quoted, names = pc.starts_with(bare, '"'), bare if self._dialect.padded else texts
        if not quoted.true_count:
            return names
        inner = pc.replace_substring(pc.utf8_slice_codeunits(bare, 1, -1), '""', '"')
        return pc.if_else(quoted, inner, names)

    def _split_any(self, chunk: Chunk) -> Cells:
        dialect, text = self._dialect, chunk.content.decode()
        if dialect.words:
            records = _word_records(text, dialect.width, chunk.lines)
        else:
            records = split_records(text, dialect.delimiter, chunk.lines.start, dialect.skips_empty)
        rows = [record for record in records if self._is_row(record)]
        joined = "".join("\0".join(row.fields[: dialect.width]) + "\0" for row in rows)
        content = np.frombuffer(joined.encode(), np.uint8)
        ends = np.flatnonzero(content == 0).reshape(-1, dialect.width)
        return Cells(content, ends, [row.line for row in rows])

    def _is_row(self, record: Record) -> bool:
        """False for a comment. What is neither is refused."""
        dialect, fields = self._dialect, record.fields
        fits = len(fields) >= dialect.width and not "".join(fields[dialect.width :]).strip()
        marked = dialect.comments and record.marked and is_comment(record.text)
        if marked and (record.remark or not fits):
            return False
        if not fits:
            raise self._refusal(record)
        return True

    def _refusal(self, record: Record) -> InputError:
        if not record.fields:
            return misquoted(self._file, record.line)
        count, expected = len(record.fields), self._dialect.expected
        return miscounted(self._file, record.line, record.text, count, expected)


def _split_regular(chunk: Chunk, dialect: Dialect) -> Cells | None:
    """None unless each line is one row of the table."""
    text = chunk.content
    if len(dialect.delimiter) > 1:
        return None
    if b"\r" in text:
        text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    content = np.frombuffer(text, np.uint8)
    is_end = (content == ord(dialect.delimiter)) | (content == _NEWLINE)
    if dialect.delimiter == WHITESPACE and b"\t" in text:
        is_end |= content == _TAB
    if not dialect.words and b'"' in text:
        if (inside := _inside_quotes(content, is_end)) is None:
            return None
        is_end[inside] = False
    if dialect.delimiter == WHITESPACE:
        content, is_end = _without_spare_blanks(content, is_end)
    if np.count_nonzero(is_end) != len(chunk.lines) * dialect.width:
        return None
    ends = np.flatnonzero(is_end).reshape(-1, dialect.width)
    starts = np.append(0, ends[:-1, -1] + 1)
    empty = ends[:, -1] - starts < dialect.width
    skips_empty = dialect.skips_empty or dialect.width == 1
    marked = dialect.comments and np.isin(content[starts], list(b"#%")).any()
    if marked or (skips_empty and empty.any()) or (content[ends[:, -1]] != _NEWLINE).any():
        return None
    return Cells(content * ~is_end, ends, chunk.lines)


def _inside_quotes(content: np.ndarray, is_end: np.ndarray) -> np.ndarray | None:
    """Those positions; None unless all quotation marks enclose a field, or are doubled in one."""
    marks = np.flatnonzero(content == _QUOTE)
    opening, closing = marks[::2], marks[1::2]
    # Before the first byte comes the last, which ends a line.
    beside = np.concatenate([opening - 1, closing + 1])
    if len(marks) % 2 or not (is_end[beside] | (content[beside] == _QUOTE)).all():
        return None
    return spanned(opening, closing)


def _without_spare_blanks(content: np.ndarray, is_end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With one blank between two fields, and none at either end of a line."""
    if (spare := is_end & np.roll(is_end, 1) & (content != _NEWLINE)).any():
        content, is_end = content[~spare], is_end[~spare]
    if (spare := is_end & np.roll(content == _NEWLINE, -1) & (content != _NEWLINE)).any():
        content, is_end = content[~spare], is_end[~spare]
    return content, is_end


def _word_records(text: str, width: int, numbers: range) -> Iterator[Record]:
    """A few of GloVe's words hold spaces, as ". . ." does."""
    texts = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    for number, line in zip(numbers, texts, strict=False):
        if fields := list(filter(None, line.replace("\t", " ").split(" "))):
            extra = len(fields) - width
            if extra > 0 and not is_number(fields[extra]):
                fields[: extra + 1] = [" ".join(fields[: extra + 1])]
            yield Record(number, line, fields)
