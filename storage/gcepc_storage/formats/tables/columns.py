"""Which columns of a table hold the row index, the column index and the value."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from ...errors import InputError
from ...messages import brief, some_of
from .options import spelled

OWN_NAMES = ["row", "column", "value"]
"""The columns of the tables that `convert` writes."""

COLUMNS_OPTION = "columns=(row, column, value) (--columns), by name or by position from 0"

_INDEX_NAMES = [
    ("row|rows|r", "col|cols|column|columns|c"),
    ("i", "j"),
    ("source|src", "target|tgt|dst|dest|destination"),
    ("from", "to"),
]
_VALUE_NAMES = "value|values|val|data|weight|count"
_LIKELY_VALUE_NAMES = "ratings?|score|stars|counts|weights|similarity|quantity|amount|plays"
_ID = "(id|idx|index|name|key)?"
_ROW_NOUNS = f"(user|customer|client|member|person|author|doc|document|cell|barcode|sample){_ID}"
_COLUMN_NOUNS = f"(item|movie|product|book|song|track|artist|title|tag|word|term|gene|feature){_ID}"
_ROW_NUMBERS = r"|unnamed\d+|indexlevel\d+|nulldaskindex"
"""What pandas, Dask and R call the numbers of their rows."""

_SPARE = (
    r"(edge|rating|record|event|entry|review|line|serial|row)?(id|idx|index|no|num|number)|uuid"
    r"|level\d|.*(timestamp|datetime)(ms|utc)?|(unix|epoch|event|start|end|review)?(time|date|ts)"
    r"|epoch|(created|updated|modified|rated)(at|on|utc)?|year|month|day|hour|dt"
    r"|part|partition|shard|batch|bucket"
)
"""What says which entry a line is, or when it was made."""

_REMARKS = "remarks?|comments?|notes?|memo|description"
_NO_LETTER = re.compile(r"[\W_]")
_IDENTIFIER = re.compile(r"([\W_](?i:id)|[a-z]I[dD])$")


class Choice(NamedTuple):
    positions: list[int]
    """Of the row, the column and perhaps the value."""
    doubt: str = ""
    """Why the choice may be wrong, for a warning."""


def names_indices(names: Sequence[str]) -> tuple[int, int] | None:
    """The positions of two names that stand for the row and the column."""
    for row, col in _INDEX_NAMES:
        rows, cols = (_matches(names, f"({x})(node)?(id|idx|index)?") for x in (row, col))
        if len(rows) == len(cols) == 1:
            return rows[0], cols[0]
    return None


def _nouns(names: Sequence[str]) -> list[int]:
    """The positions of the names of things that are indexed, such as users and items."""
    return _matches(names, f"{_ROW_NOUNS}|{_COLUMN_NOUNS}")


def is_noun(name: str) -> bool:
    return bool(_nouns([name]))


def is_known_header(names: Sequence[str]) -> bool:
    return bool(names_indices(names)) or len(_nouns(names)) >= 2


def names_entries(names: Sequence[str]) -> bool:
    """Whether the names of a row, a column and a value show that they are that."""
    return bool(
        is_known_header(names)
        or _nouns(names[1:2])
        or any(map(_IDENTIFIER.search, names[1:2]))
        or _matches(names[2:], f"{_VALUE_NAMES}|{_LIKELY_VALUE_NAMES}")
    )


def is_remark(name: str) -> bool:
    return bool(_matches([name], _REMARKS))


def is_series(names: Sequence[str]) -> bool:
    """Whether names differ only in a number at their end, as s1, s2 and s3 do."""
    stems = {re.sub(r"\d+$", "#", name) for name in names}
    return len(names) > 1 and len(stems) == 1 and stems.pop().endswith("#")


def _matches(names: Sequence[str], pattern: str) -> list[int]:
    fits = re.compile(pattern).fullmatch
    return [at for at, name in enumerate(names) if fits(_NO_LETTER.sub("", name.lower()))]


def choose_columns(
    wanted: Sequence[int | str] | None,
    names: Sequence[str] | None,
    candidates: Sequence[int],
    where: str,
    levels: Sequence[int] = (),
    keys: Collection[int] = (),
    texts: Collection[int] = (),
) -> Choice:
    """The columns that were asked for, or else those that the names or the order suggest.

    `candidates` are the positions that hold anything, in the table's own order. Among them,
    `levels` are the index of a pandas frame and `keys` are what folders are partitioned by.
    `texts` hold no numbers. `where` begins a message.
    """
    if wanted is not None:
        width = max(len(names or ()), max(candidates) + 1)
        chosen = [position_of(column, names, width, where, "columns") for column in wanted]
        if len(set(chosen)) < len(chosen):
            raise InputError(f"{where}: columns= (--columns) names one column twice.")
        return Choice(chosen)
    if names:
        choice = _by_names(names, list(candidates), levels, {*levels, *keys})
        remarks = {at for at in texts if is_remark(names[at])}
        if not choice and remarks and (kept := [at for at in candidates if at not in remarks]):
            choice = _by_names(names, kept, levels, {*levels, *keys})
    else:
        choice = Choice(list(candidates)) if len(candidates) in (2, 3) else None
    if choice:
        return _with_value_last(choice, names or [], texts)
    found = f"the columns {_listed(names)}" if names else f"{len(candidates)} columns"
    raise InputError(
        f"{where}: the table has {found}, and is read as triplets. Say which to use with "
        f"{COLUMNS_OPTION}; leave out the value for a matrix of ones. If it is a dense matrix, "
        'pass format="dense" (--format dense).'
    )


def _with_value_last(choice: Choice, names: Sequence[str], texts: Collection[int]) -> Choice:
    """Before two columns of text, numbers can only be the value, unless they are named as an id."""
    first, *others = choice.positions
    if len(others) != 2 or first in texts or not all(at in texts for at in others):
        return choice
    name = names[first] if names else ""
    is_index = _matches([name], _SPARE) or _nouns([name]) or _IDENTIFIER.search(name)
    return choice if is_index or names_indices(names) else Choice([*others, first])


def _listed(names: Sequence[str]) -> str:
    return some_of([repr(name) for name in names])


def _by_names(
    names: Sequence[str], usable: list[int], levels: Sequence[int], keys: set[int]
) -> Choice | None:
    """By the rules of docs/tables.md: names with a known role, no spare columns, then the order."""
    indices = names_indices(names)
    numbering = set(_matches(names, _ROW_NUMBERS)) & {usable[0], *levels}
    numbering |= {at for at in _matches(names, _ROW_NUMBERS) if names[at]}
    nouns = _nouns(names)
    # The two levels of a pandas index are the indices, unless the other columns are named so.
    paired = len(levels) == 2 and (len(usable) <= 3 or not numbering & {*levels})
    if not indices and paired and len({*nouns} - {*levels}) < 2:
        indices = levels[0], levels[1]
    if len(usable) > 2:
        usable = [at for at in usable if at not in numbering]
    unassigned = [at for at in usable if at not in (indices or ())]
    value = [at for at in _matches(names, _VALUE_NAMES) if at in unassigned]
    if not value and (indices or len(usable) > 2):
        value = [at for at in _matches(names, _LIKELY_VALUE_NAMES) if at in unassigned]
    value = value if len(value) == 1 else []
    others = [at for at in unassigned if at not in value]
    spare = set(_matches(names, _SPARE))
    essential = [at for at in others if at not in spare]
    if indices:
        value = value or [
            at for at in essential if at not in keys and not _IDENTIFIER.search(names[at])
        ]
        return Choice([*indices, *value]) if len(value) <= 1 else None
    without_keys = [at for at in essential if at not in keys or at in nouns]
    if len(without_keys) + len(value) >= 3 or len(set(without_keys) & set(nouns)) == 2:
        essential = without_keys
    if value and len(nouns) == 2 and {*nouns} <= {*essential}:
        essential = [at for at in essential if at in nouns]
    if len(essential) < 2:
        # A time or an id can be an index, though never the value.
        value = value or [at for at in others[2:] if at in essential]
        return Choice(others[:2] + value) if len(others) >= 2 and len(usable) <= 3 else None
    if len(essential) + len(value) > 3 or any(
        _IDENTIFIER.search(names[at]) for at in essential[2:]
    ):
        return None
    if len(usable) == 3 and len(essential + value) == 2 and essential[1] == usable[2] not in nouns:
        left_over = brief(next(names[at] for at in usable if at not in essential))
        return Choice(usable, f"{left_over} is read as an index, though it may be a spare column")
    return Choice(essential + value)


def rows_first(names: Sequence[str], positions: Sequence[int]) -> list[int]:
    """Two columns that have no order of their own, in the usual one: users before items."""
    rows, cols = _matches(names, _ROW_NOUNS), _matches(names, _COLUMN_NOUNS)
    return sorted(positions, key=lambda at: (at in cols) - (at in rows))


def position_of(
    column: int | str, names: Sequence[str] | None, width: int, where: str, option: str
) -> int:
    """Of a column that an option gives by its name or its position."""
    if isinstance(column, int):
        if not 0 <= column < width:
            raise InputError(
                f"{where}: there is no column {column}. The positions in {spelled(option)} run "
                f"from 0 to {width - 1}."
            )
        return column
    if not names:
        raise InputError(
            f"{where}: no header was found, so there is no column {brief(column)}. Give positions "
            f"in {spelled(option)}, or pass header=True (--header)."
        )
    found = [at for at, name in enumerate(names) if name == column] or [
        at for at, name in enumerate(names) if name.casefold() == column.strip().casefold()
    ]
    if len(found) != 1:
        raise InputError(
            f"{where}: {len(found) or 'no'} columns are named {brief(column)}. The names are "
            f"{_listed(names)}. Use {spelled(option)}, by name or by position from 0."
        )
    return found[0]
