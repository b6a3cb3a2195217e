"""The delimiter, the header and the first entry of a table, told from its first lines."""

from __future__ import annotations

import collections
import dataclasses
import itertools
import re
from collections.abc import Sequence

from .columns import is_known_header, names_indices
from .fields import WHITESPACE, is_number, split_line
from .lines import TextFile, is_comment, quoted

SAMPLE_LINES = 200
DELIMITERS = ";", "\t", ",", "|", "::", WHITESPACE
"""In the order of preference: a comma inside a file of semicolons or tabs is a decimal mark."""

_MISSING = re.compile(r"|n/?a|<na>|null|none|missing|\\n|[-.?]", re.IGNORECASE)
_UNIT = re.compile(r"[-=_.#]*|[(\[<].*[)\]>]|id|index|u?int(eger)?\d*|number|none", re.IGNORECASE)
"""What stands for an index in a line of units or types, or in a rule."""

TWO_HEADERS = (
    "its first line is read as the header, though the comment above it may be. If that line is an "
    "entry, pass header=False (--no-header)."
)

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
    doubt: str = ""
    """What may have been misjudged, and how to settle it, for a warning."""


def sniff(file: TextFile, delimiter: str | None, header: bool | None, by_name: bool) -> Head:
    """Look at the top of a file. With `by_name`, the caller needs names for the columns."""
    sample, comments = _sample(file)
    if delimiter is None:
        delimiter = max(DELIMITERS, key=lambda d: _usual_width(_rows(sample, d))[1])
    rows = _rows(sample, delimiter)
    width = _usual_width(rows)[0]
    if not width:
        if len(sample) > 1 or (sample and (header is False or count_numbers(rows[0]))):
            number, line = sample[-1] if len(sample) == 1 else sample[1]
            raise file.error(
                number,
                f"expected a row index and a column index, but found {quoted(line)}. Name what "
                "separates them with delimiter= (--delimiter), and pass labels=True (--labels) if "
                "they are not whole numbers.",
            )
        return Head(delimiter, sample[0][0] + 1 if sample else 1, 0)
    head = Head(delimiter, 0, width)
    start = 0 if header is False else _find_header(head, sample, rows, comments, header, by_name)
    if head.names and len(head.names) < width:
        if len(head.names) < width - 1 or not (
            sample[-1][1].lstrip().startswith('"') or (header and _counts_up(rows[start:]))
        ):
            raise file.error(
                sample[start - 1][0],
                f"the header has {len(head.names)} names, but the entries have {width} fields. "
                "Name every column, and quote numbers that hold the delimiter.",
            )
        # R leaves its column of row names out of the header.
        head.names = ["", *head.names]
    head.width = max(width, len(head.names or ()))
    head.blank = blank_columns(head.width, [head.names or [], *rows[start:]])
    head.first_line = sample[start][0] if start < len(sample) else sample[-1][0] + 1
    return head


def _find_header(
    head: Head,
    sample: Sequence[Line],
    rows: list[list[str]],
    comments: Sequence[str],
    header: bool | None,
    by_name: bool,
) -> int:
    """Set the names, and return which of the rows is the first entry."""
    width, delimiter = head.width, head.delimiter
    start = next(at for at, row in enumerate(rows) if _is_entry(row, width, delimiter))
    first, rest = rows[start], rows[start + 1 :]
    commented = None if start else commented_header(comments, delimiter, width, by_name or header)
    if is_numbering(first) and not is_known_header(commented or []):
        indexed = not first[0] and rest and all(row[0] for row in rest)
        if indexed or (header and not (start and len(rows[start - 1]) == width)):
            head.names, head.doubt = first, TWO_HEADERS if commented else ""
            return start + 1
    row_names = sample[-1][1].lstrip().startswith('"')
    headers = [
        at
        for at, row in enumerate(rows[:start])
        if _is_header(row, width, delimiter)
        or (
            len(row) == width - 1
            and not count_numbers(row)
            and (header or (row_names and (sample[at][1].count('"') > 2 or is_known_header(row))))
        )
    ]
    if known := [at for at in headers if is_known_header(rows[at])]:
        head.names, below = rows[known[-1]], known[-1] + 1
        return below + _count_notes(head, sample[below:start], rows[below:start], first)
    if headers and all(len(row) == width for row in rows[headers[-1] + 1 : start]):
        start = headers[-1] + 1
    if start - 1 in headers:
        head.names = rows[start - 1]
        return start
    if not start and (not header or count_numbers(first) >= 2):
        head.names = commented
    if header and not head.names:
        head.names = rows[start]
        return start + 1
    if start and len(above := rows[start - 1]) == width and count_numbers(above):
        head.doubt = f"{quoted(sample[start - 1][1])} is skipped as a title, though it may be a "
        head.doubt += "faulty entry. Correct it, or put # before it."
    elif start and width == 3 == len(above) + 1 and _counts_up(rows[start:]):
        head.doubt = f"{quoted(sample[start - 1][1])} is skipped as a title. If it is a header, "
        head.doubt += "above R's row names, pass header=True (--header); if not, put # before it."
    return start


def _count_notes(
    head: Head, lines: Sequence[Line], rows: Sequence[list[str]], entry: Sequence[str]
) -> int:
    """How many of the lines between a known header and the first `entry` are units or notes."""
    for at, ((_, line), row) in enumerate(zip(lines, rows, strict=True)):
        units = all(map(_UNIT.fullmatch, row[:2]))
        if count_numbers(row) or (not units and names_indices(head.names or [])):
            return at
        valueless = count_numbers(entry) < 3 or _MISSING.fullmatch(row[-1])
        if not units and len(row) == head.width and valueless:
            head.doubt = f"{quoted(line)} is skipped as a note, though it may be an entry. If it "
            head.doubt += "is one, pass labels=True (--labels); if not, put # before it."
    return len(rows)


def commented_header(
    comments: Sequence[str], delimiter: str, width: int, wanted: bool | None
) -> list[str] | None:
    """The names in a comment, where NumPy and SNAP write them. Odd ones count only if `wanted`."""
    fitting = [
        words
        for comment in reversed(comments)
        for mark in (delimiter, WHITESPACE, ",")
        if len(words := split_line(comment, mark) or []) == width
    ]
    odd = (words for words in fitting if wanted and not count_numbers(words))
    return next(itertools.chain(filter(is_known_header, fitting), odd), None)


def blank_columns(width: int, rows: Sequence[Sequence[str]]) -> frozenset[int]:
    return frozenset(at for at in range(width) if not any(r[at] for r in rows if at < len(r)))


def is_numbering(fields: Sequence[str]) -> bool:
    """Whether a line is 0, 1, 2, …, as pandas names columns, perhaps after an unnamed index."""
    names = list(fields[1:] if fields and not fields[0] else fields)
    return len(names) > 1 and names == [str(at) for at in range(len(names))]


def _counts_up(rows: Sequence[Sequence[str]]) -> bool:
    return len(rows) > 1 and all(row[:1] == [str(at)] for at, row in enumerate(rows, 1))


def _sample(file: TextFile) -> tuple[list[Line], list[str]]:
    """The first lines that are not comments, and the texts of the comments above them."""
    sample: list[Line] = []
    comments = []
    for number, line in file.lines():
        if not is_comment(line):
            sample.append((number, line))
        elif not sample:
            comments.append(line.lstrip('"#% \t'))
        if len(sample) == SAMPLE_LINES:
            break
    return sample, comments


def _rows(sample: Sequence[Line], delimiter: str) -> list[list[str]]:
    lines = (re.sub(r"\s[#%].*", "", x) if delimiter == WHITESPACE else x for _, x in sample)
    # An entry with broken quoting must still be seen as one, to be refused later.
    return [
        split_line(line, delimiter) or split_line(line.replace('"', ""), delimiter) or []
        for line in lines
    ]


def count_numbers(fields: Sequence[str]) -> int:
    return sum(map(is_number, fields))


def _usual_width(rows: Sequence[Sequence[str]]) -> tuple[int, int]:
    """The commonest number of fields among lines with two numbers, and how many have it."""
    widths = collections.Counter(len(row) for row in rows if count_numbers(row) >= 2)
    return widths.most_common(1)[0] if widths else (0, 0)


def _is_entry(fields: Sequence[str], width: int, delimiter: str) -> bool:
    """Whether a line is meant as an entry, if a faulty one, and must not pass for a title."""
    if count_numbers(fields[:1]):
        return True
    if len(fields) > 1 and all(is_number(x) or _MISSING.fullmatch(x) for x in fields):
        # A rule of dashes or dots under a header is no entry.
        return bool("".join(fields).strip("-."))
    # Among words, as in 'Survey of 2024', one number does not make an entry.
    return len(fields) == width and count_numbers(fields) >= (2 if delimiter == WHITESPACE else 1)


def _is_header(fields: Sequence[str], width: int, delimiter: str) -> bool:
    if count_numbers(fields):
        return False
    if delimiter != WHITESPACE and len(fields) > width:
        # The last columns may be empty in the first entries.
        return True
    return len(fields) == width or (len(fields) < width and bool(names_indices(fields)))
