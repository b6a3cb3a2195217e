"""Lines of units or notes between the header and the entries of a table whose indices are names.

Any text can be a name, so a line is skipped in silence only if it cannot be meant as an entry.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

from ..fields import is_number
from ..lines import SPREADSHEET_ERROR, quoted
from ..records import Record
from .above_names import comes_again
from .head import MISSING, UNIT, Head

_MOST_NOTES = 3
_PLACEHOLDER = re.compile(r"[-=_.]*|[(\[]-?[)\]]")
_RULE = re.compile(r"|[-=_]{3,}")
_TYPE = re.compile(r"name|label|text|str(ing)?|(var)?char|chr|object|category", re.IGNORECASE)
_WITH_NUMBER = re.compile(r"(^|[\s($€£<>~≈])[-+−.]?\d")
"""A value that is faulty or complex, such as `about 4.5`. The digit of a unit, as in m2, is not."""


def skip_notes(head: Head, chosen: Sequence[int]) -> str:
    """Move the head's first line past them. Returns a warning if one may have been an entry."""
    doubt = ""
    for _ in range(_MOST_NOTES):
        if not head.names or len(head.entries) < 2:
            break
        record, *below = head.entries
        if not _is_units(record, below, chosen):
            if not _may_be_note(record, below, chosen):
                break
            doubt = doubt or (
                f"{quoted(record.text)} is skipped as a line of units or a note, though it may be "
                "an entry. If it is one, correct it or move it down; if not, remove it."
            )
        head.entries, head.first_line = below, below[0].line
    return doubt


def _cells(record: Record, chosen: Sequence[int]) -> list[str]:
    values = record.values()
    return [values[at] if at < len(values) else "" for at in chosen]


def stand_for_names(cells: Sequence[str]) -> bool:
    return all(UNIT.fullmatch(cell) or _TYPE.fullmatch(cell) for cell in cells)


def _is_word(value: str) -> bool:
    """Whether a value is neither a number, nor a faulty or a missing one."""
    faulty = _WITH_NUMBER.search(value) or re.match(SPREADSHEET_ERROR, value)
    return not (is_number(value) or faulty or MISSING.fullmatch(value))


def _is_units(record: Record, below: Sequence[Record], chosen: Sequence[int]) -> bool:
    if not record.fields:
        return False
    row, col, *value = _cells(record, chosen)
    if not value:
        return bool(_RULE.fullmatch(row) and _RULE.fullmatch(col))
    if _PLACEHOLDER.fullmatch(row) and _PLACEHOLDER.fullmatch(col):
        return not is_number(value[0]) and not value[0].rstrip(")").endswith("j")
    return stand_for_names([row, col]) and _may_be_note(record, below, chosen)


def _may_be_note(record: Record, below: Sequence[Record], chosen: Sequence[int]) -> bool:
    row, col, *value = _cells(record, chosen)
    if not record.fields or record.marked or comes_again([row, col], below):
        return False
    if not value:
        return stand_for_names([row, col])
    return _is_word(value[0]) or not any(record.fields[1:])
