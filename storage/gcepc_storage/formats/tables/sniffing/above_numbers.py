"""Finding the header above indices that are numbers: upwards from the first line that has them."""

from __future__ import annotations

from collections.abc import Sequence

from ..columns import is_known_header, names_indices
from ..fields import WHITESPACE, count_numbers, is_number
from ..lines import quoted
from ..records import Record, is_quoted
from .head import MISSING, TWO_HEADERS, UNIT, Head, Told, commented_header, is_numbering
from .sample import Sample


def head_above_numbers(sample: Sample, told: Told) -> Head:
    split = sample.with_numbers
    records, width = split.records, split.width
    if not width:
        return _without_entries(sample, told)
    head = Head(split.delimiter, 0, width)
    start = 0 if told.header is False else _find_header(head, sample, told)
    head.entries = records[start:]
    if head.names and len(head.names) < width:
        row_names = is_quoted(records[-1].text) or (told.header and _counts_up(head.entries))
        if len(head.names) < width - 1 or not row_names:
            raise sample.file.error(
                records[start - 1].line,
                f"the header has {len(head.names)} names, but the entries have {width} fields. "
                "Name every column, and quote numbers that hold the delimiter.",
            )
        # R leaves its column of row names out of the header.
        head.names = ["", *head.names]
    head.width = max(width, len(head.names or ()))
    head.first_line = head.entries[0].line if head.entries else records[-1].line + 1
    head.note_blank_columns()
    return head


def _without_entries(sample: Sample, told: Told) -> Head:
    """Of a file in which no line has two numbers. It may hold a header, and nothing else."""
    split = sample.with_numbers
    if not split.records:
        return Head(split.delimiter, 1, 0)
    first, *others = split.records
    if not (others or told.header is False or count_numbers(first.fields)):
        return Head(split.delimiter, first.line + 1, 0)
    wrong = others[0] if others else first
    raise sample.file.error(
        wrong.line,
        f"expected a row index and a column index, but found {quoted(wrong.text)}. Name what "
        "separates them with delimiter= (--delimiter), and pass labels=True (--labels) if they are "
        "not whole numbers.",
    )


def _find_header(head: Head, sample: Sample, told: Told) -> int:
    """Set the names, and return which of the records is the first entry."""
    records, width, delimiter = sample.with_numbers.records, head.width, head.delimiter
    rows = [record.fields for record in records]
    start = next(at for at, row in enumerate(rows) if _is_entry(row, width, delimiter))
    first, rest = rows[start], rows[start + 1 :]
    commented = None if start else commented_header(sample.comments(), delimiter, width, told)
    if is_numbering(first) and not is_known_header(commented or []):
        indexed = not first[0] and rest and all(row[0] for row in rest)
        if indexed or (told.header and not (start and len(rows[start - 1]) == width)):
            head.names, head.doubt = first, TWO_HEADERS if commented else ""
            return start + 1
    headers = [
        at
        for at, record in enumerate(records[:start])
        if _is_header(record.fields, width, delimiter) or _is_r_header(record, records, width, told)
    ]
    if known := [at for at in headers if is_known_header(rows[at])]:
        head.names, below = rows[known[-1]], known[-1] + 1
        return below + _count_notes(head, records[below:start], first)
    if headers and all(len(row) == width for row in rows[headers[-1] + 1 : start]):
        start = headers[-1] + 1
    if start - 1 in headers:
        head.names = rows[start - 1]
        return start
    if not start and (not told.header or count_numbers(first) >= 2):
        head.names = commented
    if told.header and not head.names:
        head.names = rows[start]
        return start + 1
    if start:
        head.doubt = _doubt_of_title(records[start - 1], records[start:], width)
    return start


def _doubt_of_title(title: Record, entries: Sequence[Record], width: int) -> str:
    skipped = f"{quoted(title.text)} is skipped as a title"
    if len(title.fields) == width and count_numbers(title.fields):
        return f"{skipped}, though it may be a faulty entry. Correct it, or put # before it."
    if (len(title.fields), width) == (2, 3) and _counts_up(entries):
        return (
            f"{skipped}. If it is a header, above R's row names, pass header=True (--header); if "
            "not, put # before it."
        )
    return ""


def _count_notes(head: Head, between: Sequence[Record], entry: Sequence[str]) -> int:
    """How many of the lines between a known header and the first `entry` are units or notes."""
    for at, (_, text, row) in enumerate(between):
        units = all(map(UNIT.fullmatch, row[:2]))
        if count_numbers(row) or (not units and names_indices(head.names or [])):
            return at
        valueless = count_numbers(entry) < 3 or MISSING.fullmatch(row[-1])
        if not units and len(row) == head.width and valueless:
            head.doubt = (
                f"{quoted(text)} is skipped as a note, though it may be an entry. If it is one, "
                "pass labels=True (--labels); if not, put # before it."
            )
    return len(between)


def _counts_up(entries: Sequence[Record]) -> bool:
    """Whether the first column is 1, 2, 3, …, as R numbers rows."""
    return len(entries) > 1 and all(x.fields[:1] == [str(at)] for at, x in enumerate(entries, 1))


def _is_r_header(record: Record, records: Sequence[Record], width: int, told: Told) -> bool:
    """Whether a line names all columns but the first, which holds R's quoted row names."""
    if len(record.fields) != width - 1 or count_numbers(record.fields):
        return False
    like_a_header = record.text.count('"') > 2 or is_known_header(record.fields)
    return bool(told.header) or (is_quoted(records[-1].text) and like_a_header)


def _is_entry(fields: Sequence[str], width: int, delimiter: str) -> bool:
    """Whether a line is meant as an entry, if a faulty one, and must not pass for a title."""
    if count_numbers(fields[:1]):
        return True
    if len(fields) > 1 and all(is_number(x) or MISSING.fullmatch(x) for x in fields):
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
