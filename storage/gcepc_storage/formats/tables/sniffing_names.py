"""The top of a table whose indices may be names, so that numbers cannot show where it begins."""

from __future__ import annotations

import collections
import dataclasses
import itertools
import re
from collections.abc import Mapping, Sequence

from .columns import OWN_NAMES, is_known_header
from .fields import WHITESPACE, is_number
from .lines import TextFile, quoted
from .records import Record, is_quoted, split_records
from .sniffing import (
    DELIMITERS,
    SAMPLE_LINES,
    TWO_HEADERS,
    Head,
    blank_columns,
    commented_header,
    count_numbers,
    is_numbering,
)

_MOST_TITLES = 10


@dataclasses.dataclass
class NamedHead(Head):
    padded: bool = False
    """Whether blanks around the fields are layout, and not a part of the names."""
    plain_header: bool = False
    """Whether the header has no quotation marks."""
    entries: Sequence[Record] = ()
    """The first ones."""

    def own_sides(self) -> tuple[bool, bool] | None:
        """Which indices are names, if `convert` wrote the table: it quotes them, and no others."""
        if self.names != OWN_NAMES or self.first_line != 2 or not self.plain_header:
            return None
        ways = {
            tuple(is_quoted(x) and (at < 2 or not x.endswith('j"')) for at, x in enumerate(cells))
            for cells in (record.fields for record in self.entries)
            if cells
        }
        if len(ways) != 1 or (way := ways.pop())[2:] != (False,) or not any(way):
            return None
        bare = (r.fields[at] for r in self.entries if r.fields for at in (0, 1) if not way[at])
        return (way[0], way[1]) if all(field.isdigit() for field in bare) else None

    def holds_names(self, indices: Sequence[int]) -> bool:
        """Whether one of these columns is text, and none has fractions as a dense table has."""
        # Among numbers, a line with a mark is a comment.
        rows = [record.values() for record in self.entries if not record.marked] or [
            [value.lstrip("#%") for value in record.values()] for record in self.entries
        ]
        last = re.split(r'[\s,;:|"]+', self.entries[-1].text) if rows else []
        found = False
        for at in indices:
            cells = [row[at] if len(row) > max(indices) else "" for row in rows]
            words = [bool(cell) and not is_number(cell) for cell in cells]
            # Words above a table of numbers are its titles.
            titles = not all(words) and words == sorted(words)[::-1] and count_numbers(last) >= 2
            if 2 * sum(words) > len(words) and not titles:
                found = True
            elif not any(words) and any(re.search(r"[.,]0*[1-9]", cell) for cell in cells):
                return False
        return found


def sniff_names(
    file: TextFile, delimiter: str | None, header: bool | None, by_name: bool
) -> NamedHead | None:
    """None if no lines have several fields. With `by_name`, the caller needs a header."""
    text = _sample(file)
    marks = [delimiter] if delimiter else [d for d in DELIMITERS if d in text or d == WHITESPACE]
    tries = {mark: _records(text, mark, file.top) for mark in marks}
    delimiter = _best(tries)
    records = tries[delimiter]
    if not (width := _fit(records)[0]):
        return None
    top = next(at for at, r in enumerate(records) if not _is_preamble(r, records, width))
    comments = [r.text.strip().lstrip("#% \t") for r in records[:top] if r.marked]
    records = [
        r for r in records[top:] if not r.marked or (len(r.fields) == width and not r.remark)
    ]
    head = NamedHead(delimiter, records[0].line, width)
    start = 0
    if header is not False:
        head.names = commented_header(comments, delimiter, width, by_name or header)
        at = _find_header(head, records, header, by_name)
        if at is not None:
            start, head.names = at + 1, records[at].values()
            head.names = [""] * (width - len(head.names)) + head.names
            head.plain_header = '"' not in records[at].text
            head.first_line = records[at].line + len(records[at].text.encode().splitlines())
    head.entries = records[start:]
    head.padded = _is_padded(records[max(0, start - 1) :], bool(start))
    head.blank = blank_columns(width, [head.names or [], *(r.fields for r in head.entries)])
    return head


def _sample(file: TextFile) -> str:
    """Enough lines from the top."""
    texts, count = [], 0
    for chunk in file.chunks(size=2**16, exact=True):
        texts.append(chunk.exact_text())
        count += len(chunk.lines) - len(re.findall(r"(?m)^(?:[#%]+\s|\r?\n)", texts[-1]))
        if count > SAMPLE_LINES:
            break
    return "".join(texts)


def _records(text: str, delimiter: str, line: int) -> list[Record]:
    """The comments at the top, however many, and a sample of what follows."""
    records = split_records(text, delimiter, line)
    top = []
    for record in records:
        top.append(record)
        if not record.remark:
            break
    return [*top, *itertools.islice(records, SAMPLE_LINES)]


def _best(tries: Mapping[str, Sequence[Record]]) -> str:
    """The delimiter that makes the most of the lines."""
    fits = {mark: _fit(records) for mark, records in tries.items()}
    best = max(fits, key=lambda mark: fits[mark][1:])
    for mark, (width, count, numeric) in fits.items():
        # Blanks split a title too, and must not win by that over a mark that all below it have.
        rest = [record for record in tries[mark] if not record.remark][-count:]
        steady = count > 1 and all(len(record.fields) == width for record in rest)
        if best == WHITESPACE and steady and (width, numeric) == fits[best][::2]:
            return mark
    return best


def _fit(records: Sequence[Record]) -> tuple[int, int, int]:
    """The commonest number of fields, how many lines have it, and how many of those two numbers."""
    full = [r for r in records if not r.remark and sum(map(bool, r.fields)) >= 2]
    # Of two widths that are as common, the later is that of the entries.
    widths = collections.Counter(len(record.fields) for record in reversed(full))
    width, count = widths.most_common(1)[0] if widths else (0, 0)
    return width, count, sum(count_numbers(r.values()) >= 2 for r in full if len(r.fields) == width)


def _is_preamble(record: Record, records: Sequence[Record], width: int) -> bool:
    """Whether a line at the top is a title or a comment."""
    values = record.values()
    if not record.marked:
        return bool(values) and sum(map(bool, record.fields)) < 2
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


def _find_header(
    head: NamedHead, records: Sequence[Record], header: bool | None, by_name: bool
) -> int | None:
    """Which record is the header. `head.names` are those of a comment, if any."""
    rows = [record.values() for record in records]
    # R leaves its column of quoted row names out of the header.
    short = bool(records[-1].fields) and is_quoted(records[-1].fields[0])
    top = rows[:_MOST_TITLES]
    fitting = [at for at, row in enumerate(top) if len(row) == head.width]
    first = fitting[0] if fitting else 0
    above = records[first - 1].fields if short and first else []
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
    if header or (by_name and not count_numbers(rows[first])):
        head.doubt = TWO_HEADERS if head.names and not by_name else ""
        return None if head.names and not header else first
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


def _is_padded(records: Sequence[Record], header: bool) -> bool:
    """Whether a name of the header or a number has blanks around it, or a whole column has."""
    rows = [record.fields for record in records if len(record.fields) == len(records[0].fields)]
    for column in zip(*rows, strict=True):
        padded = [field for field in column if field != field.strip(" \t")]
        if len(padded) == len(column) or (header and column[0] in padded):
            return True
        if padded and all(is_number(field.strip()) for field in column[header:]):
            return True
    return False
