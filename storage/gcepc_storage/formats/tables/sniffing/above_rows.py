"""Finding the header above the rows of a dense table, whose names may be numbers themselves."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence

from ...dense.signs import NOT_AVAILABLE, Holds, Outline
from ..columns import is_known_header, is_noun, is_series
from ..fields import WHITESPACE, count_numbers, is_number
from ..lines import count_lines, plain, quoted
from ..records import Record, is_quoted
from .above_names import is_padded
from .head import MISSING, Head, Told, commented_header, is_numbering
from .notes import stand_for_names
from .sample import Sample, Split

_YEAR = re.compile(r"(19|20)\d\d")
_SELDOM_IN_ORDER = 6
"""So many numbers rise by chance once in 720 times."""

_MARKED_NUMBER = re.compile(r"[<>~]=? ?[-+.,\de]+|[-+.,\d]+ ?%|true|false", re.IGNORECASE)
_COMPLEX = re.compile(r"\([-+.\deinfa]+j\)")


def head_above_rows(sample: Sample, told: Told, decimal: str | None) -> Head:
    """Its width is 0 if there is no row with a number."""
    split = _one_column(sample.with_names, decimal) or _after_corner(sample) or sample.with_names
    records = [r for r in split.records if not r.remark]
    head = Head(split.delimiter, 0, split.width)
    last = next((r for r in reversed(records) if r.filled and len(r.fields) == head.width), None)
    usual_words = _count_words(_values(last)) if last else 0
    rows = (at for at, r in enumerate(records) if last and _is_row(r, head.width, usual_words))
    if (start := next(rows, None)) is None:
        return Head(split.delimiter, 0, 0)
    header = None
    if told.header is not False:
        header = _worded_header(records[:start], records[start:], head.width)
        if header is None and start and _is_r_header(records[start - 1], records[start:], told):
            header = start - 1
        if header is None and (told.header or _has_numeric_header(head, records[start:])):
            header = start
    if header is None and any(is_known_header(title.values()) for title in records[:start]):
        # Triplets whose lines do not fit their header, which their own reader will say.
        return Head(split.delimiter, 0, 0)
    if header is None:
        head.entries, head.first_line = records[start:], records[start].line
        _note_lines_above(head, sample, records[:start], told)
    else:
        found, head.entries = records[header], records[header + 1 :]
        head.names = [""] * (head.width - len(found.fields)) + found.values()
        head.first_line = found.line + count_lines(found.text)
        _skip_units(head)
    top = head.entries if header is None else [records[header], *head.entries]
    head.padded = is_padded(top, has_header=header is not None)
    head.note_blank_columns()
    return head


def outline_of(head: Head) -> Outline:
    """Without the blank columns at the edges."""
    entries = [entry for entry in head.entries if len(entry.fields) == head.width]
    # A note below the header says nothing of the columns.
    numeric = itertools.dropwhile(lambda row: not any(map(_is_value, row)), map(_values, entries))
    columns = list(zip(*numeric, strict=True)) or [()] * head.width
    filled = sorted(set(range(head.width)) - head.blank) or [0]
    holds = {at: _holds(columns[at]) for at in range(filled[0], filled[-1] + 1)}
    only_first_quoted = (is_quoted(x.text) and not is_quoted(x.fields[-1]) for x in entries)
    if entries and not head.names and all(only_first_quoted):
        # As R writes its row names, even if they are numbers.
        holds[filled[0]] = Holds.TEXT
    first = columns[filled[0]]
    texts = (at for at in filled[1:] if holds[at] is Holds.TEXT)
    marked = frozenset(at for at in texts if all(map(_stands_for_a_number, columns[at])))
    return Outline(head.names or [], holds, len(set(first)) == len(first), marked)


def _stands_for_a_number(cell: str) -> bool:
    return is_number(cell) or bool(_MARKED_NUMBER.fullmatch(cell) or MISSING.fullmatch(cell))


def _is_value(cell: str) -> bool:
    return is_number(cell) or bool(_COMPLEX.fullmatch(cell))


def _values(record: Record) -> list[str]:
    values = record.values()
    return values if record.text.isascii() else list(map(plain, values))


def _holds(column: Sequence[str]) -> Holds:
    cells = [cell for cell in column if cell not in NOT_AVAILABLE]
    numbers = [cell for cell in cells if _is_value(cell)]
    if 2 * len(numbers) < len(cells):
        return Holds.TEXT
    if not cells:
        return Holds.NOTHING
    # One fraction among integers may be a faulty index, which must be refused.
    reals = [cell for cell in numbers if not cell.lstrip("+-").isdigit()]
    if 2 * len(reals) < len(numbers):
        return Holds.INTEGERS
    return Holds.WHOLE_REALS if all(map(_is_whole, reals)) else Holds.FRACTIONS


def _as_float(number: str) -> float:
    try:
        return float(number.replace(",", "."))
    except ValueError:
        return float("nan")


def _is_whole(number: str) -> bool:
    return _as_float(number).is_integer()


def _one_column(split: Split, decimal: str | None) -> Split | None:
    """The lines undivided, if most are a single number."""
    lines = [r._replace(fields=[r.text.strip()]) for r in split.records if not r.remark]
    texts = [line.fields[0] for line in lines if decimal == "," or "," not in line.text]
    single = count_numbers(texts)
    return Split("\t", lines, 1, single, 0) if single and 2 * single >= len(lines) else None


def _after_corner(sample: Sample) -> Split | None:
    """A header that begins with a delimiter shows it, though names with spaces suggest blanks."""
    top = sample.with_names.records[:1]
    corner = re.match(r'(?:"")?([,;|\t])[^\s,;|]', top[0].text) if top else None
    if not corner or sample.with_names.delimiter != WHITESPACE or sample.delimiter_is_given:
        return None
    split = Sample(sample.file, corner[1]).with_names
    last = split.records[-1].fields
    return split if split.width == len(last) == len(split.records[0].fields) and last[0] else None


def _count_words(values: Sequence[str]) -> int:
    """Not in the first column, which may hold names."""
    return sum(not (_is_value(x) or MISSING.fullmatch(x)) for x in values[1:])


def _is_row(record: Record, width: int, usual_words: int) -> bool:
    """Whether a line is a row, if a faulty one, and no title or header."""
    values = _values(record)
    numbers = sum(map(_is_value, values))
    if len(values) != width:
        return not _count_words(values) and numbers > width // 2 + 1
    cells = values[width > 1 :]
    if all(record.fields) and all(cell in NOT_AVAILABLE for cell in cells):
        return True
    return numbers > max(0, _count_words(values) - usual_words)


def _worded_header(above: Sequence[Record], rows: Sequence[Record], width: int) -> int | None:
    """The first line that names the columns of numbers. The first may be the row names."""
    wanted = [at for at, field in enumerate(_values(rows[0])[:width]) if at and _is_value(field)]
    complete = [
        at
        for at, values in enumerate(record.values() for record in above)
        if len(values) == width
        and all(values[column] for column in wanted)
        and any(x.strip("-=") not in NOT_AVAILABLE for x in values[width > 1 :])
    ]
    known = (at for at in complete if is_known_header(above[at].values()))
    return next(known, complete[0]) if complete else None


def _is_r_header(line: Record, rows: Sequence[Record], told: Told) -> bool:
    """R leaves the column of row names out of the header. A title may be that long by chance."""
    names, last = line.fields, rows[-1].values()
    if len(names) != len(last) - 1 or not names or not all(names):
        return False
    if told.header or all(map(is_quoted, names)) or len(names) > 3:
        return True
    firsts = [row.fields[0] for row in rows if row.fields]
    distinct_names = len(set(firsts)) == len(firsts) and not is_number(last[0])
    return distinct_names and (is_series(names) or "\t" in line.text)


def _has_numeric_header(head: Head, records: Sequence[Record]) -> bool:
    """Whether the first of these names the columns, as `,0,1,2` and `country,2019,2020` do."""
    first, *below = (record.values() for record in records if record.fields)
    below = [row for row in below if len(row) == len(first)]
    if not below or head.width == 1:
        return False
    if len(first) == head.width - 1 or (not first[0] and all(row[0] for row in below)):
        return True
    if not is_number(first[0]) and all(is_number(row[0]) for row in below):
        return True
    reals = sum(not x.lstrip("-").isdigit() for x in below[0][1:])
    above_reals, has_corner = 2 * reals >= head.width, not is_number(first[0])
    # After a name, 0 and 1 alone are as likely a row.
    numbered = is_numbering(first) or (has_corner and head.width > 3 and is_numbering(first[1:]))
    if above_reals and (numbered or _all_years(first)):
        return True
    # Where the rows rise as well, one more that does is no sign.
    stands_out = _rises(first) and (_all_years(first) or not any(map(_rises, below[:3])))
    if stands_out and numbered and head.width > _SELDOM_IN_ORDER:
        return True
    is_regular = numbered or _all_years(first) or head.width > _SELDOM_IN_ORDER
    steps_above_reals = above_reals and has_corner and all(map(str.isdigit, first[1:]))
    if (stands_out and is_regular) or (
        _rises(first) and head.width > 2 and (steps_above_reals or is_noun(first[0]))
    ):
        head.question = (
            f"{quoted(records[0].text)} may be a header or a row. Say which with header=True "
            "(--header) or header=False (--no-header)."
        )
    return False


def _rises(row: Sequence[str]) -> bool:
    return len(row) > 1 and all(a < b for a, b in itertools.pairwise(map(_as_float, row[1:])))


def _all_years(row: Sequence[str]) -> bool:
    return len(row) > 2 and all(map(_YEAR.fullmatch, row[1:]))


def _skip_units(head: Head) -> None:
    """Pass over the lines without numbers that have no name of a row, such as `,kg,kg`."""
    assert head.names
    while len(head.entries) > 1 and (values := head.entries[0].values()):
        record, below = head.entries[0], head.entries[1].values()
        if any(map(_is_value, _values(record))) or not below:
            return
        all_gaps = all(value in NOT_AVAILABLE for value in values[1:])
        if not is_number(below[0]) or not head.names[0]:
            # pandas puts the name of the index on a line of its own, below two lines of names.
            if not (stand_for_names(values[:1]) or (head.doubt and all_gaps)):
                return
        elif all_gaps and values[0] in NOT_AVAILABLE:
            return
        if len(set(head.names)) < len(head.names):
            head.doubt = f"{quoted(record.text)} is skipped, so only the line above names columns."
        head.entries, head.first_line = head.entries[1:], record.line + count_lines(record.text)


def _note_lines_above(head: Head, sample: Sample, titles: Sequence[Record], told: Told) -> None:
    """For a table without a line of names."""
    if not titles and told.needs_names:
        head.names = commented_header(sample.comments(), head.delimiter, head.width, told)
    if not titles or (title := titles[-1]).marked:
        return
    ends_in_number = title.filled > 1 and is_number(title.values()[-1])
    # A row that lacks all its numbers looks like a title that a spreadsheet has padded.
    padded = len(title.fields) == head.width and not is_number(head.entries[0].values()[0])
    header_with_gaps = len(title.fields) == head.width and title.filled > 1
    if header_with_gaps:
        head.doubt = (
            f"{quoted(title.text)} is skipped as a title. If it is the header, name every column; "
            "if not, put # before it."
        )
    elif len(title.fields) == head.width - 1 > 1 and not ends_in_number:
        head.doubt = (
            f"{quoted(title.text)} is skipped as a title. If it is a header, above R's row names, "
            "pass header=True (--header); if not, put # before it."
        )
    elif ends_in_number or padded:
        head.doubt = (
            f"{quoted(title.text)} is skipped as a title, though it may be a row. If it is one, "
            "correct it, with NA for what it lacks; if not, put # before it."
        )
