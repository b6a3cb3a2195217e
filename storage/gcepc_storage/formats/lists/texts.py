"""Where texts come from: a list of lines, or a column of a delimited table."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError
from ...messages import brief
from ...places.location import Location
from ..probe import Probe
from ..tables.cells import Dialect, Splitter
from ..tables.columns import position_of
from ..tables.fields import WHITESPACE
from ..tables.lines import GUESSED_ENCODING, TextFile, count_lines, quoted
from ..tables.names import TEXT
from ..tables.options import inapplicable, spelled
from ..tables.records import Record
from ..tables.sniffing.sample import DELIMITERS, Sample
from .ngrams import Ngrams, Texts

_MARKS = [mark for mark in DELIMITERS if mark != WHITESPACE]
"""A text holds blanks, so they never separate it from other columns."""


def open_texts(probe: Probe, ngrams: int, text: int | str | None = None, **options: Any) -> Ngrams:
    file = probe.text
    if text is not None:
        return Ngrams(_Column(file, text, **options), ngrams)
    for option in options.keys() - {"header"}:
        raise inapplicable(option, f"a list of lines. For a table, give {spelled('text')} too")
    if "header" not in options and probe.has_suffix("csv", "tsv"):
        raise InputError(
            f"{file.location} is named as a table. Say which column holds the text with "
            f"{spelled('text')}, or pass header=False (--no-header) if each line is one text."
        )
    return Ngrams(_Lines(file, 2 if options.get("header") else 1), ngrams)


class _Lines:
    """Each line is a text, even an empty one."""

    def __init__(self, file: TextFile, first_line: int) -> None:
        self._file, self._first_line, self._warned = file, first_line, False
        self.location: Location | None = file.location

    def pieces(self) -> Iterator[Texts]:
        for chunk in self._file.chunks(self._first_line):
            if not (self._warned or chunk.is_unicode()):
                self._warned = True
                warnings.warn(f"{self.location}: {GUESSED_ENCODING}", stacklevel=2)
            lines = pc.split_pattern(pa.array([chunk.exact_text()[:-1]], TEXT), "\n").flatten()
            yield Texts(lines, lines)

    def details(self) -> dict[str, Any]:
        return {"first_line": self._first_line}


class _Column:
    def __init__(
        self,
        file: TextFile,
        text: int | str,
        id: int | str | None = None,
        header: bool | None = None,
        delimiter: str | None = None,
    ) -> None:
        self._file, self._warned = file, False
        self.location: Location | None = file.location
        name = next((column for column in (text, id) if isinstance(column, str)), None)
        if name is None and header is None:
            raise InputError(
                f"{file.location}: any line of text could be a header. Name the column of "
                f"{spelled('text')}, or say which with header=True (--header) or header=False "
                "(--no-header)."
            )
        delimiter, top = _top_line(file, name, [delimiter] if delimiter else _MARKS)
        names, width = None if header is False else top.values(), len(top.fields)
        self._first_line = top.line + (count_lines(top.text) if names else 0)
        where = f"{file.location}, line {top.line}"
        self._text = position_of(text, names, width, where, "text")
        self._id = self._text if id is None else position_of(id, names, width, where, "id")
        expected = f"the table has {width}. Quote a text that holds {delimiter!r}."
        padded = bool(names) and names != top.values(padded=False)
        self._dialect = Dialect(delimiter, width, expected, padded, comments=False)

    def pieces(self) -> Iterator[Texts]:
        splitter = Splitter(self._file, self._dialect, self._first_line)
        for cells in map(splitter.split, splitter.chunks()):
            yield Texts(splitter.names(cells, self._text), splitter.names(cells, self._id))
        if splitter.guessed_encoding and not self._warned:
            self._warned = True
            warnings.warn(f"{self.location}: {GUESSED_ENCODING}", stacklevel=2)

    def details(self) -> dict[str, Any]:
        head = {"delimiter": self._dialect.delimiter, "first_line": self._first_line}
        return {"text": self._text, "id": self._id, **head}


def _top_line(file: TextFile, name: str | None, marks: list[str]) -> tuple[str, Record]:
    """The delimiter, and the header that holds `name`; without a name, the table's first line."""
    splits = [Sample(file, mark).with_names for mark in marks]
    splits.sort(key=lambda split: (-split.fitting, split.delimiter != ","))
    if not splits[0].records:
        raise InputError(f"{file.location} is empty.")
    if name is None:
        best = splits[0]
        rows = (record for record in best.records if len(record.fields) == max(1, best.width))
        return best.delimiter, next(rows, best.records[0])
    wanted = name.strip().casefold()
    headers = [
        (split.delimiter, record)
        for split in splits
        for record in split.records
        if wanted in (value.casefold() for value in record.values())
    ]
    if not headers:
        first = splits[0].records[0]
        raise file.error(
            first.line,
            f"no column is named {brief(name)}: the file begins with {quoted(first.text)}. Give a "
            "name of the header, or a position from 0.",
        )
    delimiter, header = min(headers, key=lambda found: (found[1].line, -len(found[1].fields)))
    # One column shows no delimiter, and only a comma is sure to have been quoted.
    return "," if len(header.fields) == 1 and "," in marks else delimiter, header
