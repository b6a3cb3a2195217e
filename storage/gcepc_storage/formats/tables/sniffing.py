"""The delimiter, the header and the first entry of a table, told from its first lines."""

from __future__ import annotations

import collections
import dataclasses
import re
from collections.abc import Sequence

from .columns import names_indices
from .fields import WHITESPACE, split_line
from .lines import TextFile, is_comment, quoted

_SAMPLE_LINES = 200
_DELIMITERS = ";", "\t", ",", "|", WHITESPACE
"""In the order of preference: a comma inside a file of semicolons or tabs is a decimal mark."""

_NUMBER = re.compile(r"[-+]?(\d[\d.,]*+|[.,]\d++)([de]?[-+]?\d+)?|[-+]?(inf|nan)", re.IGNORECASE)

Line = tuple[int, str]


@dataclasses.dataclass
class Head:
    delimiter: str
    first_line: int
    """Where the entries begin."""
    width: int
    """The number of columns; 0 if the file has no entries."""
    names: list[str] | None = None
    blank: frozenset[int] = frozenset()
    """Columns that have no name and are empty in the first lines, as in an indented table."""


def sniff(file: TextFile, delimiter: str | None, header: bool | None, by_name: bool) -> Head:
    """Look at the top of a file. With `by_name`, the caller needs names for the columns."""
    sample, comment = _sample(file)
    if delimiter is None:
        delimiter = max(_DELIMITERS, key=lambda d: _usual_width(_rows(sample, d))[1])
    rows = _rows(sample, delimiter)
    width = _usual_width(rows)[0]
    if not width:
        if len(sample) > 1 or (sample and (header is False or _numbers(rows[0]))):
            number, line = sample[-1] if len(sample) == 1 else sample[1]
            raise file.error(
                number,
                f"expected a row index and a column index, but found {quoted(line)}. Indices must "
                "be whole numbers, not labels. If they are, name what separates them with "
                "delimiter= (--delimiter).",
            )
        return Head(delimiter, sample[0][0] + 1 if sample else 1, 0)
    entries = (at for at, row in enumerate(rows) if _is_entry(row, width, delimiter))
    start = 0 if header is False else next(entries)
    headers = [at for at in range(start) if _is_header(rows[at], width, delimiter)]
    # Below a header that is known by its names, nothing is skipped, however little it fits.
    known = [at for at in headers if names_indices(rows[at])]
    start = known[-1] + 1 if known else start
    names = rows[start - 1] if start - 1 in headers else None
    if header and names is None:
        names, start = rows[start], start + 1
    if names is None and header is None and comment and not start:
        # NumPy and SNAP write the header as a comment.
        words = split_line(comment, delimiter) or []
        names = words if len(words) == width and (by_name or names_indices(words)) else None
    if names and len(names) < width:
        if len(names) < width - 1 or not sample[-1][1].startswith('"'):
            raise file.error(
                sample[start - 1][0],
                f"the header has {len(names)} names, but the entries have {width} fields. Name "
                "every column, and quote numbers that hold the delimiter.",
            )
        # R leaves its column of quoted row names out of the header.
        names = ["", *names]
    width = max(width, len(names or ()))
    blank = frozenset(
        at
        for at in range(width)
        if not any(row[at] for row in [names or [], *rows[start:]] if at < len(row))
    )
    first_line = sample[start][0] if start < len(sample) else sample[-1][0] + 1
    return Head(delimiter, first_line, width, names, blank)


def _sample(file: TextFile) -> tuple[list[Line], str]:
    """The first lines that are not comments, and the text of the comment just above them."""
    sample: list[Line] = []
    comment = ""
    for number, line in file.lines():
        if not is_comment(line):
            sample.append((number, line))
        elif not sample:
            comment = line.lstrip('"#% \t')
        if len(sample) == _SAMPLE_LINES:
            break
    return sample, comment


def _rows(sample: Sequence[Line], delimiter: str) -> list[list[str]]:
    lines = (re.sub(r"\s[#%].*", "", x) if delimiter == WHITESPACE else x for _, x in sample)
    # An entry with broken quoting must still be seen as one, to be refused later.
    return [
        split_line(line, delimiter) or split_line(line.replace('"', ""), delimiter) or []
        for line in lines
    ]


def _numbers(fields: Sequence[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(field)) for field in fields)


def _usual_width(rows: Sequence[Sequence[str]]) -> tuple[int, int]:
    """The commonest number of fields among lines with two numbers, and how many have it."""
    widths = collections.Counter(len(row) for row in rows if _numbers(row) >= 2)
    return widths.most_common(1)[0] if widths else (0, 0)


def _is_entry(fields: Sequence[str], width: int, delimiter: str) -> bool:
    """Whether a line is meant as an entry, if a faulty one, and must not pass for a title."""
    if _numbers(fields[:1]):
        return True
    # Among words, as in 'Survey of 2024', one number does not make an entry.
    return len(fields) == width and _numbers(fields) >= (2 if delimiter == WHITESPACE else 1)


def _is_header(fields: Sequence[str], width: int, delimiter: str) -> bool:
    if _numbers(fields):
        return False
    if delimiter != WHITESPACE and len(fields) > width:
        # The last columns may be empty in the first entries.
        return True
    return len(fields) == width or (len(fields) < width and bool(names_indices(fields)))
