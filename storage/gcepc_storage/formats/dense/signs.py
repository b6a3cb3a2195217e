"""Whether a table is a dense matrix or a list of entries, and which of its columns are what.

The header and the types of the columns decide, for text and for Parquet alike.
"""

from __future__ import annotations

import enum
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from ...errors import InputError
from ...matrices.matrix import Matrix
from ...messages import brief, some_of
from ..tables.columns import (
    COLUMNS_OPTION,
    is_known_header,
    is_remark,
    is_series,
    names_entries,
    position_of,
)
from ..tables.options import ONLY_FOR_TRIPLETS, refuse_for_dense

NOT_AVAILABLE = {"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NULL", "null", "None"}
"""What a field without a value holds. `nan` is a number."""

OWN_CORNER = "row\\column"
"""Heads the row names in the dense tables that we write, so that none passes for triplets."""

MOST_ENTRY_COLUMNS = 5
"""Entries may come with a time or an id. A wider table lists entries only if its header says so."""

_MOST_SCATTERED_COLUMNS = 12
"""Among more, two names far apart are as likely to be a vocabulary's "from" and "to"."""

_MOSTLY_DISTINCT = 0.9
"""Of a dense table's row names, at least this part differ."""

_ROW_NAMES = re.compile(r"(?i:id|id_ref|index|name|key|date|.*[\W_]id)|.*[a-z]I[dD]")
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
    marked: frozenset[int] = frozenset()
    """Columns of text that only stands for numbers, as `<0.1`, `5%` and `True` do."""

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
    if is_known_header(outline.names):
        return _under_index_names(chosen, indices, len(data), named_rows, bool(texts))
    if named_rows and narrow and chosen and indices == [Holds.INTEGERS] * 2:
        has_entry_names = names_entries([outline.name(at) for at in chosen])
        has_weights = holds[chosen[-1]] is Holds.FRACTIONS
        if has_entry_names or has_weights or not outline.first_is_distinct:
            return Verdict.EITHER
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


def _under_index_names(
    chosen: Sequence[int], indices: list[Holds], width: int, named_rows: bool, has_text: bool
) -> Verdict:
    """For a header with such names as "from" and "to", which a dense table may have by chance."""
    is_wide = width > MOST_ENTRY_COLUMNS
    if Holds.FRACTIONS in indices:
        return Verdict.DENSE if is_wide or named_rows else Verdict.TRIPLETS
    if has_text or (chosen and abs(chosen[1] - chosen[0]) == 1):
        return Verdict.TRIPLETS
    if is_wide and named_rows:
        return Verdict.DENSE
    too_wide = width > (_MOST_SCATTERED_COLUMNS if chosen else MOST_ENTRY_COLUMNS)
    return Verdict.EITHER if named_rows or too_wide else Verdict.TRIPLETS


def as_dense(
    outline: Outline,
    chosen: Sequence[int],
    options: Mapping[str, Any],
    where: object,
    open_dense: Callable[[], Matrix],
) -> Matrix | None:
    """What `open_dense` gives, if the table is dense; None if it lists entries."""
    found, asks_for_triplets = verdict(outline, chosen), options.keys() & ONLY_FOR_TRIPLETS
    if found is Verdict.DENSE and not (chosen and asks_for_triplets):
        refuse_for_dense(options, where)
        matrix = open_dense()
        # Names that differ at the top may all come again, in triplets that are sorted by column.
        found = verdict(outline._replace(first_is_distinct=False), chosen)
        if found is Verdict.DENSE or _has_distinct_rows(matrix):
            return matrix
    if found is Verdict.EITHER and not asks_for_triplets:
        raise either(where, bool(chosen))
    return None


def _has_distinct_rows(matrix: Matrix) -> bool:
    names = matrix.labels[0]
    return not names or len(names.arrow.unique()) >= _MOSTLY_DISTINCT * matrix.shape[0]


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
    texts = [at for at in holds if holds[at] is Holds.TEXT and at not in {*spare, *outline.marked}]
    first_may_name = len(holds) > 1 and first not in listed and holds[first] is not Holds.FRACTIONS
    if id is not None:
        row_names: int | None = position(id, "id")
    elif outline.corner is not None or (
        first_may_name and _ROW_NAMES.fullmatch(outline.name(first))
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
    left_out = {row_names, outline.corner, *others, *spare}
    numbers = listed or [at for at in holds if at not in left_out]
    if not numbers:
        raise InputError(
            f"{where}: no column holds numbers. To compare texts, pass ngrams=3 (--ngrams 3), and "
            "name their column with text= (--text)."
        )
    return Roles(row_names, numbers)
