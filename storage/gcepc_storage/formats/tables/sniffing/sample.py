"""The first lines of a table, split at the delimiter that makes the most of them."""

from __future__ import annotations

import collections
import functools
import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from ..fields import WHITESPACE, count_numbers, split_line
from ..lines import TextFile, is_comment
from ..records import Record, split_records

SAMPLE_LINES = 200
DELIMITERS = ";", "\t", ",", "|", "::", WHITESPACE
"""In the order of preference: a comma inside a file of semicolons or tabs is a decimal mark."""


class Split(NamedTuple):
    """The sample, as one delimiter divides it."""

    delimiter: str
    records: list[Record]
    width: int
    """The commonest number of fields among the lines that could be entries; 0 if none could."""
    fitting: int
    """How many of those lines have that width."""
    numeric: int
    """How many of the fitting ones hold two numbers."""


class Sample:
    """A `delimiter` that is given is the only one tried."""

    def __init__(self, file: TextFile, delimiter: str | None) -> None:
        self.file, self._delimiters = file, [delimiter] if delimiter else DELIMITERS
        self.delimiter_is_given = delimiter is not None

    @functools.cached_property
    def with_names(self) -> Split:
        """For indices that may be any text: quoted over lines, or beginning as a comment does."""
        text = self._exact_text()

        def split(delimiter: str) -> Split:
            records = _after_remarks(split_records(text, delimiter, self.file.top))
            # Of two widths that are as common, the later is that of the entries.
            entries = [r for r in reversed(records) if not r.remark and r.filled >= 2]
            return _measured(delimiter, records, entries)

        present = [mark for mark in self._delimiters if mark in text or mark == WHITESPACE]
        return _best(present or self._delimiters, split)

    @functools.cached_property
    def with_numbers(self) -> Split:
        """For indices that are numbers. Comments are left out, and fields have lost any quotes."""
        top, count = [], 0
        for number, text in self.file.lines():
            if not is_comment(text):
                top.append((number, text))
                if (count := count + _weight(len(text))) >= SAMPLE_LINES:
                    break

        def split(delimiter: str) -> Split:
            records = [Record(number, text, _bare_fields(text, delimiter)) for number, text in top]
            entries = [record for record in records if count_numbers(record.fields) >= 2]
            return _measured(delimiter, records, entries)

        return _best(self._delimiters, split)

    def comments(self) -> list[str]:
        """The texts of the comments at the very top."""
        lines = itertools.takewhile(is_comment, (text for _, text in self.file.lines()))
        return [line.lstrip('"#% \t') for line in lines]

    def _exact_text(self) -> str:
        texts, count = [], 0
        for chunk in self.file.chunks(size=2**16, exact=True):
            texts.append(chunk.exact_text())
            lines = len(chunk.lines) - len(re.findall(r"(?m)^(?:[#%]+\s|\r?\n)", texts[-1]))
            count += lines * _weight(len(chunk.content) // len(chunk.lines))
            if count > SAMPLE_LINES:
                break
        return "".join(texts)


def _weight(length: int) -> int:
    """How many lines of the sample a line counts as. Of very long ones, five are enough."""
    return min(1 + length // 2**10, SAMPLE_LINES // 5)


def _after_remarks(records: Iterable[Record]) -> list[Record]:
    """The remarks at the top, however many, and a sample of what follows."""
    top, rest = [], iter(records)
    for record in rest:
        top.append(record)
        if not record.remark:
            break
    return [*top, *itertools.islice(rest, SAMPLE_LINES)]


def _bare_fields(line: str, delimiter: str) -> list[str]:
    if delimiter == WHITESPACE:
        line = re.sub(r"\s[#%].*", "", line)
    # An entry with broken quoting must still be seen as one, to be refused later.
    return split_line(line, delimiter) or split_line(line.replace('"', ""), delimiter) or []


def _measured(delimiter: str, records: list[Record], entries: Sequence[Record]) -> Split:
    widths = collections.Counter(len(entry.fields) for entry in entries)
    width, fitting = widths.most_common(1)[0] if widths else (0, 0)
    numeric = sum(count_numbers(e.values()) >= 2 for e in entries if len(e.fields) == width)
    return Split(delimiter, records, width, fitting, numeric)


def _best(delimiters: Sequence[str], split: Callable[[str], Split]) -> Split:
    tries = [split(delimiter) for delimiter in delimiters]
    best = max(tries, key=lambda each: (each.fitting, each.numeric))
    if best.delimiter != WHITESPACE:
        return best
    # Blanks split a title too, and must not win by that over a mark that all below it have.
    for other in tries:
        last = [record for record in other.records if not record.remark][-other.fitting :]
        steady = other.fitting > 1 and all(len(record.fields) == other.width for record in last)
        if steady and (other.width, other.numeric) == (best.width, best.numeric):
            return other
    return best
