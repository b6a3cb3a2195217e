"""Whether a table is a dense matrix or a list of entries, and which of its columns are what.

The header and the types of the columns decide, for text and for Parquet alike.
"""

from __future__ import annotations

import enum
import re
from collections.abc import Sequence
from typing import NamedTuple

from ...errors import InputError
from ...messages import brief, some_of
from ..tables.columns import (
    COLUMNS_OPTION,
    is_known_header,
    is_remark,
    is_series,
    names_entries,
    position_of,
)

NOT_AVAILABLE = {"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NULL", "null", "None"}
"""What a field without a value holds. `nan` is a number."""

OWN_CORNER = "row\\column"
"""Heads the row names in the dense tables that we write, so that none passes for triplets."""

MOST_ENTRY_COLUMNS = 5
"""Entries may come with a time or an id. A wider table lists entries only if its header says so."""

_ROW_NAMES = re.compile(r"(?i:id|index|name|key|.*[\W_]id)|.*[a-z]I[dD]")
_TIME = re.compile(r"(?i).*(date|time|timestamp)|day|month|year")


class Holds(enum.Enum):
    """What a column holds in the first rows."""

    TEXT = enum.auto()
    INTEGERS = enum.auto()
    WHOLE_REALS = enum.auto()
    """Such as 1.0, which may be an index or a measurement."""
    FRACTIONS = enum.auto()
    NOTHING = enum.auto()


_INDEX_LIKE = Holds.TEXT, Holds.INTEGERS


class Outline(NamedTuple):
    """The top of a table."""

    names: list[str]
    """Empty if there is no header."""
    columns: dict[int, Holds]
    """By position, in the table's own order."""
    first_is_distinct: bool
    """Whether no value comes twice in the first column."""

    def name(self, at: int) -> str:
        return self.names[at] if self.names else ""

    @property
    def corner(self) -> int | None:
        """The first column, if the header leaves it unnamed as pandas and R do their row names."""
        first = next(iter(self.columns))
        unnamed = re.fullmatch(r"|Unnamed: 0", self.name(first)) or self.name(first) == OWN_CORNER
        return first if self.names and unnamed else None

    def remarks(self) -> set[int]:
        wordy = (at for at, holds in self.columns.items() if holds in (Holds.TEXT, Holds.NOTHING))
        return {at for at in wordy if is_remark(self.name(at))}


class Verdict(enum.Enum):
    DENSE = enum.auto()
    TRIPLETS = enum.auto()
    EITHER = enum.auto()


def either(where: object, columns_are_known: bool = True) -> InputError:
    triplets = 'format="triplets" (--format triplets)'
    if not columns_are_known:
        triplets += f" and {COLUMNS_OPTION}"
    return InputError(
        f"{where} may be a dense table, or triplets with a row and a column on each line. Say "
        f'which with format="dense" (--format dense), or {triplets}.'
    )


def verdict(outline: Outline, chosen: Sequence[int]) -> Verdict:
    """`chosen` are the columns that triplets would take; none if they would have to be told."""
    holds, corner, remarks = outline.columns, outline.corner, outline.remarks()
    data = [at for at in holds if at != corner and at not in remarks]
    texts = [at for at in data if holds[at] is Holds.TEXT]
    narrow = len(data) <= MOST_ENTRY_COLUMNS
    if len(texts) == len(data) or (narrow and len(texts) > 1):
        return Verdict.TRIPLETS
    indices = [holds[at] for at in (chosen or data)[:2]]
    named_rows = corner is not None and holds[corner] is Holds.TEXT and not texts
    named_rows &= outline.first_is_distinct or not narrow
    if is_known_header(outline.names):
        # Among many names, some will be such as "from" and "to".
        by_chance = not narrow and (named_rows or Holds.FRACTIONS in indices)
        return Verdict.DENSE if by_chance else Verdict.TRIPLETS
    if named_rows or len(data) == 1 or (not narrow and not chosen):
        return Verdict.DENSE
    if Holds.FRACTIONS in indices:
        value_first = len(data) == 3 and all(holds[at] in _INDEX_LIKE for at in data[1:])
        return Verdict.EITHER if value_first else Verdict.DENSE
    distinct_names = texts == list(holds)[:1] and outline.first_is_distinct
    series = is_series([outline.name(at) for at in data if holds[at] is not Holds.TEXT])
    if not chosen:
        plain = series or (distinct_names and outline.names)
        return Verdict.DENSE if plain or not {*indices} <= {*_INDEX_LIKE} else Verdict.EITHER
    if names_entries([outline.name(at) for at in chosen]):
        return Verdict.TRIPLETS
    if distinct_names:
        time_series = len(data) == 2 and _TIME.fullmatch(outline.name(data[0]))
        if series or time_series or holds[data[1]] is Holds.WHOLE_REALS:
            return Verdict.DENSE
        # As the rows of triplets, the names may come again further down. Reading them will tell.
        return Verdict.TRIPLETS if data[0] in chosen else Verdict.EITHER
    if corner is not None and indices == [Holds.WHOLE_REALS] * 2:
        return Verdict.EITHER
    return Verdict.TRIPLETS


class Roles(NamedTuple):
    row_names: int | None
    numbers: list[int]


def roles(
    outline: Outline, id: int | str | None, columns: Sequence[int | str] | None, where: str
) -> Roles:
    """What the options `id` and `columns` say, or else the header and the types."""
    holds, first = outline.columns, next(iter(outline.columns))

    def position(column: int | str, option: str) -> int:
        return position_of(column, outline.names, max(holds) + 1, where, option)

    listed = [position(column, "columns") for column in columns or ()]
    spare = {*outline.remarks(), *listed}
    texts = [at for at in holds if holds[at] is Holds.TEXT and at not in spare]
    if id is not None:
        row_names: int | None = position(id, "id")
    elif outline.corner is not None or (
        len(holds) > 1 and first not in listed and _ROW_NAMES.fullmatch(outline.name(first))
    ):
        row_names = first
    else:
        row_names = texts[0] if texts else None
    others = [at for at in texts if at != row_names]
    if others and id is None and not listed:
        shown = some_of([brief(outline.name(at) or at) for at in texts])
        raise InputError(
            f"{where}: the columns {shown} hold text. For a dense table, say which column names "
            "the rows with id= (--id), which leaves out the other text. For triplets, name theirs "
            "with columns= (--columns)."
        )
    left_out = {row_names, *others, *spare}
    numbers = listed or [at for at in holds if at not in left_out]
    if not numbers:
        raise InputError(
            f"{where}: no column holds numbers. To compare texts, pass ngrams=3 (--ngrams 3), and "
            "name their column with text= (--text)."
        )
    return Roles(row_names, numbers)
