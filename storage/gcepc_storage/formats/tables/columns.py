"""Which columns of a table hold the row index, the column index and the value."""

from __future__ import annotations

import re
from collections.abc import Sequence

from ...errors import InputError

_INDEX_NAMES = [
    ("row|rows|r", "col|cols|column|columns|c"),
    ("i", "j"),
    ("source|src", "target|tgt|dst|dest|destination"),
    ("from", "to"),
]
_VALUE_NAMES = "value|values|val|data|weight|count"
_HOW = "columns=(row, column, value) (--columns), by name or by position from 0"


def names_indices(names: Sequence[str]) -> tuple[int, int] | None:
    """The positions of two names that stand for the row and the column."""
    for row, col in _INDEX_NAMES:
        rows, cols = (_matches(names, f"({x})(node)?(id|idx|index)?") for x in (row, col))
        if len(rows) == len(cols) == 1:
            return rows[0], cols[0]
    return None


def _matches(names: Sequence[str], pattern: str) -> list[int]:
    plain = (re.sub(r"[\W_]", "", name.lower()) for name in names)
    return [at for at, name in enumerate(plain) if re.fullmatch(pattern, name)]


def choose_columns(
    wanted: Sequence[int | str] | None,
    names: Sequence[str] | None,
    candidates: Sequence[int],
    where: str,
) -> list[int]:
    """The positions of the row, the column and perhaps the value.

    `candidates` are the positions that hold anything. `where` begins a message.
    """
    if wanted is not None:
        chosen = [_position(column, names, max(candidates) + 1, where) for column in wanted]
        if len(set(chosen)) < len(chosen):
            raise InputError(f"{where}: columns= (--columns) names one column twice.")
        return chosen
    indices, values = None, []
    if names:
        if not names[candidates[0]] and len(candidates) > 2:
            # This is how pandas and R save the numbers of their rows.
            candidates = candidates[1:]
        indices, values = names_indices(names), _matches(names, _VALUE_NAMES)
    value = values if len(values) == 1 else []
    rest = [at for at in candidates if at not in (*(indices or ()), *value)]
    if indices and (value or len(rest) <= 1):
        return [*indices, *(value or rest)]
    if not indices and len(rest) >= 2 and len(candidates) <= 3:
        return rest + value
    found = f"the columns {', '.join(map(repr, names))}" if names else f"{len(candidates)} columns"
    raise InputError(
        f"{where}: the table has {found}, and is read as triplets. Say which to use with {_HOW}; "
        "leave out the value for a matrix of ones."
    )


def _position(column: int | str, names: Sequence[str] | None, width: int, where: str) -> int:
    if isinstance(column, int):
        if not 0 <= column < width:
            raise InputError(
                f"{where}: there is no column {column}. The positions in columns= (--columns) "
                f"run from 0 to {width - 1}."
            )
        return column
    if not names:
        raise InputError(
            f"{where}: no header was found, so there is no column {column!r}. Give positions in "
            "columns= (--columns), or pass header=True (--header)."
        )
    found = [at for at, name in enumerate(names) if name == column] or [
        at for at, name in enumerate(names) if name.casefold() == column.strip().casefold()
    ]
    if len(found) != 1:
        raise InputError(
            f"{where}: {len(found) or 'no'} columns are named {column!r}. The names are "
            f"{', '.join(map(repr, names))}. Use {_HOW}."
        )
    return found[0]
