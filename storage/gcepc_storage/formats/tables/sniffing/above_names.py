"""Finding the header above indices that may be names: downwards, past comments and titles."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from ..columns import is_known_header
from ..fields import count_numbers, is_number
from ..lines import count_lines, quoted
from ..records import Record, is_quoted
from .head import TWO_HEADERS, Head, Told, commented_header, is_numbering
from .sample import Split

_MOST_TITLES = 10


def head_above_names(split: Split, told: Told) -> Head:
    records, width = split.records, split.width
    top = next(at for at, r in enumerate(records) if not _is_preamble(r, records, width))
    comments = [r.text.strip().lstrip("#% \t") for r in records[:top] if r.marked]
    records = [
        r for r in records[top:] if not r.marked or (len(r.fields) == width and not r.remark)
    ]
    head = Head(split.delimiter, records[0].line, width)
    start = 0
    if told.header is not False:
        records = records[_count_titles(head, records, told.header) :]
        head.names = commented_header(comments, split.delimiter, width, told)
        if (at := _find_header(head, records, told)) is not None:
            start, header = at + 1, records[at]
            head.names = [""] * (width - len(header.fields)) + header.values()
            head.plain_header = '"' not in header.text
            head.first_line = header.line + count_lines(header.text)
    head.entries = records[start:]
    head.padded = is_padded(records[max(0, start - 1) :], has_header=start > 0)
    head.note_blank_columns()
    return head


def _is_preamble(record: Record, records: Sequence[Record], width: int) -> bool:
    """Whether a line at the top is a title or a comment."""
    values = record.values()
    if not record.marked:
        return bool(values) and record.filled < 2
    if record.remark or len(values) != width:
        return True
    below = [r for r in records if r.line > record.line and not r.remark and len(r.fields) == width]
    return bool(below) and (is_known_header(values) or _heads_numbers(values, below))


def _heads_numbers(values: Sequence[str], below: Sequence[Record]) -> bool:
    """Whether a line of words stands above a column of numbers."""
    rows = [record.values() for record in below if len(record.fields) == len(values)]
    columns = zip(*rows, strict=True)
    # A value may be faulty, but among names a few numbers, or a Nan, mean nothing.
    numeric = (
        2 * count_numbers(c) >= len(c)
        if at > 1
        else all(is_number(x) and not x.isalpha() for x in c)
        for at, c in enumerate(columns)
    )
    return not count_numbers(values) and any(numeric)


def comes_again(names: Sequence[str], below: Sequence[Record]) -> bool:
    """Whether one of these is in a later line too, as the words of a header or a note are not."""
    wanted = set(names) - {""}
    return any(not wanted.isdisjoint(record.values()) for record in below)


def _count_titles(head: Head, records: Sequence[Record], header: bool | None) -> int:
    """How many records precede the header, if one of them is as wide as the table."""
    top = [record.values() for record in records[:_MOST_TITLES]]
    fitting = [at for at, row in enumerate(top) if len(row) == head.width]
    if not fitting or is_known_header(top[fitting[0]]):
        return 0
    for number, at in enumerate(fitting[1:], 1):
        row, below = top[at], records[at + 1 :]
        if count_numbers(row) or not all(row[1:]) or _is_missing(row) or comes_again(row, below):
            continue
        complete = [above for above in fitting[:number] if all(top[above][1:])]
        if _heads_numbers(row, below):
            # Above numbers, a title has gaps, or is all words.
            worded = is_known_header(row) and not any(count_numbers(top[x]) for x in complete)
            if worded or not complete:
                return at
        elif is_known_header(row) and not any(count_numbers(r.values()[2:]) for r in below):
            if complete and not header:
                head.doubt = (
                    f"{quoted(records[complete[0]].text)} is skipped as a title, though it may be "
                    "an entry. Say which with header=True (--header) or header=False (--no-header)."
                )
            return at
    return 0


def _find_header(head: Head, records: Sequence[Record], told: Told) -> int | None:
    """Which record is the header. `head.names` are those of a comment, if any."""
    rows = [record.values() for record in records]
    # R leaves its column of quoted row names out of the header.
    row_names = bool(records[-1].fields) and is_quoted(records[-1].fields[0])
    top = rows[:_MOST_TITLES]
    fitting = [at for at, row in enumerate(top) if len(row) == head.width]
    first = fitting[0] if fitting else 0
    above = records[first - 1].fields if row_names and first else []
    if len(above) == head.width - 1 and all(map(is_quoted, above)):
        return first - 1
    if _heads_numbers(rows[first], records[first + 1 :]) and not _is_missing(rows[first]):
        return first
    for at in fitting[:2]:
        above_numbers = at == first or _heads_numbers(rows[at], records[at + 1 :])
        if is_known_header(rows[at]) and not count_numbers(rows[at]) and above_numbers:
            return at
    below = [row for row in rows[first + 1 :] if len(row) == head.width]
    # The names of a header are no numbers, and do not come again among the entries.
    apart = not count_numbers(rows[first]) and not {*rows[first]} & {*itertools.chain(*below)}
    if head.names and (is_known_header(head.names) or not apart):
        return None
    if told.header or (told.needs_names and not count_numbers(rows[first])):
        head.doubt = TWO_HEADERS if head.names and not told.needs_names else head.doubt
        return None if head.names and not told.header else first
    if is_numbering(rows[first]) and below:
        unnamed = not rows[first][0] and all(row[0] for row in below)
        if unnamed or not all(count_numbers(column) for column in zip(*below, strict=True)):
            return first
    if apart:
        head.doubt = (
            f"{quoted(records[first].text)} is read as an entry, though it may be a header. Say "
            "which with header=True (--header) or header=False (--no-header)."
        )
    return None


def _is_missing(values: Sequence[str]) -> bool:
    """Whether a line ends as an entry without its value does."""
    return values[-1].lower() in ("na", "n/a", "null", "none") and not is_known_header(values)


def is_padded(records: Sequence[Record], has_header: bool) -> bool:
    """Whether a name of the header or a number has blanks around it, or a whole column has."""
    rows = [record.fields for record in records if len(record.fields) == len(records[0].fields)]
    for column in zip(*rows, strict=True):
        padded = [field for field in column if field != field.strip(" \t")]
        if len(padded) == len(column) or (has_header and column[0] in padded):
            return True
        if padded and all(is_number(field.strip()) for field in column[has_header:]):
            return True
    return False
