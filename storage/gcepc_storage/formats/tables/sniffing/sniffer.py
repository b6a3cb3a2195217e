"""The delimiter, the header and the first entry of a table, and whether its indices are names.

Any text can be a name, so the sample is first read as a table of names. If its index columns then
turn out to hold numbers, those show more surely where the entries begin.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

from ....errors import InputError
from ..columns import OWN_NAMES, Choice, choose_columns
from ..fields import count_numbers, is_number
from ..lines import TextFile
from ..options import Reading
from ..records import is_quoted
from .above_names import head_above_names
from .above_numbers import head_above_numbers
from .head import Head, Told
from .sample import Sample


def sniff(file: TextFile, reading: Reading, delimiter: str | None, header: bool | None) -> Head:
    sample = Sample(file, delimiter)
    told = Told(header, any(isinstance(column, str) for column in reading.columns or ()))
    if not sample.with_names.width:
        head = head_above_numbers(sample, told)
        head.named = bool(reading.labels), bool(reading.labels)
        return head
    head = head_above_names(sample.with_names, told)
    try:
        head.named = _named_sides(file, head, reading)
    except InputError as unclear_columns:
        # A title may have passed for the header, which numbers would show.
        try:
            return head_above_numbers(sample, told)
        except InputError:
            if _holds_names(head, [0, 1]):
                raise unclear_columns from None
            raise
    return head if any(head.named) else head_above_numbers(sample, told)


def columns_of(file: TextFile, head: Head, reading: Reading) -> Choice:
    candidates = [at for at in range(head.width) if at not in head.blank] or [0]
    where = f"{file.location}, line {head.first_line}"
    rows = [entry.values() for entry in head.entries if len(entry.fields) == head.width]
    texts = [at for at in candidates if rows and not any(is_number(row[at]) for row in rows)]
    return choose_columns(reading.columns, head.names, candidates, where, texts=texts)


def _named_sides(file: TextFile, head: Head, reading: Reading) -> tuple[bool, bool]:
    if reading.labels:
        return True, True
    if reading.columns is None and any(sides := _named_by_our_writer(head)):
        return sides
    indices = columns_of(file, head, reading).positions[:2]
    # One line of words alone is a header or a title.
    lone_line = not head.names and len(head.entries) <= 1 and bool(head.doubt)
    named = not lone_line and _holds_names(head, indices)
    return named, named


def _named_by_our_writer(head: Head) -> tuple[bool, bool]:
    """`convert` quotes the indices that are names, and nothing else but a complex value."""
    neither = False, False
    if head.names != OWN_NAMES or head.first_line != 2 or not head.plain_header:
        return neither
    lines = [entry.fields for entry in head.entries if entry.fields]
    if any(len(x) != 3 or (is_quoted(x[2]) and not x[2].endswith('j"')) for x in lines):
        return neither
    ways = {(is_quoted(row), is_quoted(col)) for row, col, _ in lines}
    bare = [index for line in lines for index in line[:2] if not is_quoted(index)]
    return ways.pop() if len(ways) == 1 and all(map(str.isdigit, bare)) else neither


def _holds_names(head: Head, indices: Sequence[int]) -> bool:
    """Whether one of these columns is text, and none has fractions as a dense table has."""
    # Among numbers, a line with a mark is a comment.
    rows = [entry.values() for entry in head.entries if not entry.marked] or [
        [value.lstrip("#%") for value in entry.values()] for entry in head.entries
    ]
    last_words = re.split(r'[\s,;:|"]+', head.entries[-1].text) if rows else []
    found = False
    for at in indices:
        cells = [row[at] if len(row) > max(indices) else "" for row in rows]
        words = [bool(cell) and not is_number(cell) for cell in cells]
        # Words above a table of numbers are its titles.
        only_at_top = not all(words) and words == sorted(words, reverse=True)
        if 2 * sum(words) > len(words) and not (only_at_top and count_numbers(last_words) >= 2):
            found = True
        elif not any(words) and any(re.search(r"[.,]0*[1-9]", cell) for cell in cells):
            return False
    return found
