"""What was found at the top of a table, and the signs that hold for any kind of index."""

from __future__ import annotations

import dataclasses
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from ..columns import is_known_header
from ..fields import WHITESPACE, count_numbers, split_line
from ..records import Record

MISSING = re.compile(r"|n/?a|<na>|null|none|missing|\\n|[-.?]", re.IGNORECASE)
UNIT = re.compile(r"[-=_.#]*|[(\[<].*[)\]>]|id|index|u?int(eger)?\d*|number|none", re.IGNORECASE)
"""What stands for an index in a line of units or types, or in a rule."""

TWO_HEADERS = (
    "its first line is read as the header, though the comment above it may be. If that line is an "
    "entry, pass header=False (--no-header)."
)


class Told(NamedTuple):
    """What the options say of the header."""

    header: bool | None
    """Whether there is one, if the user has said so."""
    needs_names: bool
    """Whether columns are asked for by name."""


@dataclasses.dataclass
class Head:
    delimiter: str
    first_line: int
    """Where the entries begin."""
    width: int
    """The number of columns; 0 if the file has no entries."""
    names: list[str] | None = None
    named: tuple[bool, bool] = (False, False)
    """Whether the rows, and the columns, are given by name."""
    entries: Sequence[Record] = ()
    """The first ones."""
    blank: frozenset[int] = frozenset()
    """Columns that have no name and are empty in the first lines, as in an indented table."""
    padded: bool = False
    """Whether blanks around the fields are layout, and not a part of the names."""
    plain_header: bool = False
    """Whether the header has no quotation marks."""
    doubt: str = ""
    """What may have been misjudged, and how to settle it, for a warning."""
    question: str = ""
    """What cannot be judged, and how to settle it, for an error."""

    def note_blank_columns(self) -> None:
        rows = [self.names or [], *(entry.fields for entry in self.entries)]
        filled = {at for row in rows for at, field in enumerate(row) if field}
        self.blank = frozenset(range(self.width)) - filled


def commented_header(
    comments: Sequence[str], delimiter: str, width: int, told: Told
) -> list[str] | None:
    """The names in a comment, where NumPy and SNAP write them. Odd ones count only if asked for."""
    fitting = [
        words
        for comment in reversed(comments)
        for mark in (delimiter, WHITESPACE, ",")
        if len(words := split_line(comment, mark) or []) == width
    ]
    wanted = told.needs_names or told.header
    odd = (words for words in fitting if wanted and not count_numbers(words))
    return next(itertools.chain(filter(is_known_header, fitting), odd), None)


def is_numbering(fields: Sequence[str]) -> bool:
    """Whether a line is 0, 1, 2, …, as pandas names columns, perhaps after an unnamed index."""
    names = list(fields[1:] if fields and not fields[0] else fields)
    return len(names) > 1 and names == [str(at) for at in range(len(names))]
