"""Text tables whose indices are names, which are kept exactly and may be quoted over lines."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError
from . import fields
from .fields import NAME, WHITESPACE, LineFormat, TableParser
from .lines import COMMENT_MARKS, MAX_LINE_BYTES, TextFile, count_lines, plain, quoted
from .names import TEXT

_END = r"(?:\r\n?|\n)"
_QUOTED = r'"[^"]*+(?:""[^"]*+)*+"'
_LINE = re.compile(rf"[^\r\n]*+{_END}")
_REMARK = re.compile(r"\s*[#%]+\s")


class Record(NamedTuple):
    line: int
    text: str
    fields: list[str]
    """As written, with their quotes and padding. None at all if the quoting is broken."""

    @property
    def marked(self) -> bool:
        """Whether it begins as a comment does, and as a name may."""
        return self.text.lstrip(" \t").startswith(COMMENT_MARKS)

    @property
    def remark(self) -> bool:
        """Whether a blank follows the mark, which is unusual in a name."""
        return bool(_REMARK.match(self.text))

    @property
    def filled(self) -> int:
        """How many fields are not empty."""
        return sum(map(bool, self.fields))

    def values(self, padded: bool = True) -> list[str]:
        return [_value(field, padded) for field in self.fields]


def is_quoted(field: str) -> bool:
    return field.lstrip(" \t").startswith('"')


def _value(field: str, padded: bool) -> str:
    if is_quoted(field):
        return field.strip(" \t")[1:-1].replace('""', '"')
    return field.strip(" \t") if padded else field


class _Grammar(NamedTuple):
    field: re.Pattern[str]
    record: re.Pattern[str]
    records: re.Pattern[str]


@functools.cache
def _grammar(delimiter: str) -> _Grammar:
    if delimiter == WHITESPACE:
        field = rf'{_QUOTED}|[^" \t\r\n][^ \t\r\n]*+'
        each, record = f"({field})", rf"[ \t]*+(?:(?:{field})(?:[ \t]++|(?=[\r\n])))*+"
    else:
        mark, pad = re.escape(delimiter), " *+" if delimiter == "\t" else r"[ \t]*+"
        bare = rf"[^{mark}\r\n]*+" if len(delimiter) == 1 else rf"(?:(?!{mark})[^\r\n])*+"
        field = rf'{pad}{_QUOTED}{pad}|(?!{pad}"){bare}'
        each, record = f"({field})(?:{mark}|{_END})", f"(?:{field})(?:{mark}(?:{field}))*+"
    many = rf"(?:(?:{record}|[ \t]*[#%][^\r\n]*+){_END})*+"
    return _Grammar(re.compile(each), re.compile(record + _END), re.compile(many))


def whole_records(text: str, delimiter: str) -> tuple[str, str]:
    """Whole lines, parted where a quoted field is left open."""
    whole = _grammar(delimiter).records.match(text)
    assert whole
    return whole[0], text[whole.end() :]


def misquoted(file: TextFile, line: int) -> InputError:
    return file.error(
        line,
        "a quotation mark is out of place. Close the quoted field, and double the quotation marks "
        "inside it.",
    )


def split_records(
    text: str, delimiter: str, line: int, skips_empty: bool = True
) -> Iterator[Record]:
    """The records of whole lines, of which `line` is the first.

    Blank ones are left out, and with `skips_empty` those of empty fields too.
    """
    nothing = " \r\n\x1a" + "\t" * (delimiter != "\t") + delimiter * skips_empty
    grammar, at = _grammar(delimiter), 0
    while at < len(text):
        whole = grammar.record.match(text, at)
        found = whole or _LINE.match(text, at)
        assert found
        if found[0].strip(nothing):
            cells = grammar.field.findall(found[0]) if whole else []
            if delimiter == WHITESPACE and "#" in cells[2:]:
                cells = cells[: cells.index("#", 2)]
            yield Record(line, found[0], cells)
        at, line = found.end(), line + count_lines(found[0])


class NameParser(TableParser):
    """Gives the columns of kind `NAME` as PyArrow arrays, and the others as numbers."""

    def __init__(self, file: TextFile, layout: LineFormat, padded: bool) -> None:
        super().__init__(file, layout)
        self._padded = padded
        self.remark = ""
        """The first entry that looks like a comment, if any does."""
        self.guessed_encoding = False

    def tables(self, first_line: int) -> Iterator[tuple[list[Any], Any]]:
        """The wanted columns in pieces, each with the lines that its rows came from."""
        rest, line = "", first_line
        for chunk in self._file.chunks(first_line, exact=True):
            text, rest = rest + chunk.exact_text(), ""
            self.guessed_encoding |= not chunk.is_unicode()
            if '"' in text:
                text, rest = whole_records(text, self._layout.delimiter)
            stop = chunk.lines.stop - count_lines(rest)
            if text:
                yield self._parse_strict(text, range(line, stop)) or self._parse_any(text, line)
            line = stop
            if len(rest) > MAX_LINE_BYTES:
                break
        if rest:
            raise misquoted(self._file, line)

    def _parse_strict(self, text: str, lines: range) -> tuple[list[Any], Any] | None:
        """Through PyArrow, if nothing needs tidying and nothing is wrong."""
        layout, delimiter = self._layout, self._layout.delimiter
        if text.startswith((" ", "\ufeff")) or self._would_mislead(text):
            return None
        if any(mark in text for mark in COMMENT_MARKS):
            named = layout.kinds.get(0) == NAME
            if re.search(r"[\r\n][ \t]*[#%]" + r"+\s" * named, "\n" + text):
                return None
        table = fields.read_csv(
            text.encode(),
            delimiter,
            layout.width,
            dict.fromkeys(layout.kinds, TEXT),
            multiline='"' in text,
            null_values=[""],
            strings_can_be_null=True,
            quoted_strings_can_be_null=False,
        )
        if table is None or any(column.null_count for column in table.columns):
            return None
        texts = [column.combine_chunks() for column in table.columns]
        if self._padded:
            bare = [pc.ascii_trim(column, " \t") for column in texts]
            # Blanks inside quotes belong to the name, and an empty name must be refused.
            if ('"' in text and bare != texts) or any(pc.equal(c, "").true_count for c in bare):
                return None
            texts = bare
        places = lines if table.num_rows == len(lines) else _Lines(self, text, lines.start)
        try:
            return self._converted(texts, lines), places
        except InputError:
            return None

    def _would_mislead(self, text: str) -> bool:
        """Whether PyArrow might part the fields otherwise than we do."""
        delimiter = self._layout.delimiter
        if delimiter == WHITESPACE:
            return any(trap in text for trap in ("\t", "  ", " \n", " \r", "\n ", "\r ", " # "))
        if len(delimiter) > 1:
            return '"' in text or fields.STAND_IN in text
        # It takes no blanks outside quotes. RE2 finds these several times faster than Python.
        edge, pad = f"[{re.escape(delimiter)}\r\n]", " +" if delimiter == "\t" else "[ \t]+"
        padding = f'(^|{edge}){pad}"|"{pad}{edge}'
        return '"' in text and pc.match_substring_regex(pa.array([text]), padding)[0].as_py()

    def _parse_any(self, text: str, line: int) -> tuple[list[Any], Any]:
        entries = list(self.entries(text, line))
        lines, texts = [record.line for record in entries], []
        for at, kind in self._layout.kinds.items():
            column = [_value(record.fields[at], self._padded) for record in entries]
            texts.append(pa.array(column if kind == NAME else map(plain, column), TEXT))
        return self._converted(texts, lines), lines

    def entries(self, text: str, line: int) -> Iterator[Record]:
        """The records that are not comments. Each has the wanted fields."""
        layout = self._layout
        fewest = layout.width if layout.delimiter == WHITESPACE else max(layout.kinds) + 1
        for record in split_records(text, layout.delimiter, line):
            cells = record.fields
            while len(cells) > layout.width and not cells[-1].strip():
                cells.pop()
            fits = fewest <= len(cells) <= layout.width
            if record.marked and count_lines(record.text) == 1:
                if not (fits and self._is_entry(record)):
                    continue
                if record.remark and not self.remark:
                    self.remark = record.text
            if not cells:
                raise misquoted(self._file, record.line)
            if not fits:
                count = len(cells)
                raise fields.miscounted(
                    self._file, record.line, record.text, count, layout.expected
                )
            names = (cells[at] for at, kind in layout.kinds.items() if kind == NAME)
            if not all(name.strip(" \t" * self._padded) for name in names):
                cause = f"{quoted(record.text)} lacks a name. Fill it in, or remove the line."
                raise self._file.error(record.line, cause)
            yield record

    def _is_entry(self, record: Record) -> bool:
        """Whether a line that has a comment's mark and the table's width begins with a name."""
        layout, values = self._layout, record.values()
        if layout.kinds.get(0) != NAME or (record.remark and layout.delimiter == WHITESPACE):
            return False
        # A faulty number must be refused, not skipped, unless the line reads as a remark.
        numbers = (values[at] for at, kind in layout.kinds.items() if kind != NAME)
        return not record.remark or all(map(fields.is_number, numbers))

    def _converted(self, texts: list[pa.Array], lines: Any) -> list[Any]:
        return [
            column if kind == NAME else self.convert(at, column, lines)
            for (at, kind), column in zip(self._layout.kinds.items(), texts, strict=True)
        ]


class _Lines:
    """The lines of a text's entries, which are found only for a message."""

    def __init__(self, parser: NameParser, text: str, first: int) -> None:
        self._entries = functools.partial(parser.entries, text, first)

    def __getitem__(self, at: int | np.integer) -> int:
        return list(self._entries())[at].line
