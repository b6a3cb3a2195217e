"""A text table that has no sign of a special format: a dense matrix, or triplets."""

from __future__ import annotations

import collections
import functools
import warnings
from collections.abc import Sequence
from typing import Any

from ...errors import InputError
from ...matrices.matrix import Matrix
from ..dense.signs import Holds, Outline, as_dense, roles
from ..dense.text import DenseText, Grid
from ..probe import Probe
from .cells import Dialect
from .columns import choose_columns
from .fields import WHITESPACE
from .lines import TextFile, quoted
from .options import inapplicable
from .size_lines import konect
from .sniffing.above_rows import head_above_rows, outline_of
from .sniffing.head import Head, Told
from .sniffing.sample import Sample
from .text_triplets import TextTriplets


def open_text_table(probe: Probe, **options: Any) -> Matrix:
    file = probe.text
    if "columns" in options or konect(file):
        return TextTriplets(file, **options)
    sample = Sample(file, options.get("delimiter"))
    _refuse_lists(sample)
    head = head_above_rows(sample, Told(options.get("header"), False), options.get("decimal"))
    if not (head.width and head.entries):
        return TextTriplets(file, **options)
    outline = outline_of(head)
    chosen = _entry_columns(file, head, outline)
    open_dense = functools.partial(_dense, file, head, outline, options.get("decimal"))
    dense = as_dense(outline, chosen, options, file.location, open_dense)
    return TextTriplets(file, **options) if dense is None else dense


def open_dense_text(
    probe: Probe,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    id: int | str | None = None,
    columns: Sequence[int | str] | None = None,
) -> DenseText:
    file = probe.text
    if file.banner():
        raise inapplicable("format", f"{file.location}, which is Matrix Market")
    told = Told(header, any(isinstance(column, str) for column in [id, *(columns or ())]))
    head = head_above_rows(Sample(file, delimiter), told, decimal)
    if not (head.width and head.entries):
        raise InputError(
            f"{file.location} begins with no rows of numbers. If it has some, name what separates "
            "them with delimiter= (--delimiter). Save True and False as 1 and 0, or as Parquet."
        )
    return _dense(file, head, outline_of(head), decimal, id, columns)


def _dense(
    file: TextFile,
    head: Head,
    outline: Outline,
    decimal: str | None,
    id: int | str | None = None,
    columns: Sequence[int | str] | None = None,
) -> DenseText:
    if head.question:
        raise file.error(head.first_line, head.question)
    if head.doubt:
        warnings.warn(f"{file.location}: {head.doubt}", stacklevel=2)
    row_names, numbers = roles(outline, id, columns, str(file.location))
    expected = (
        f"it is read as a dense table of {head.width} columns, with numbers in all but that of the "
        "row names. Correct the line, or see the options header=, id= and delimiter= (--header, "
        "--id, --delimiter)."
    )
    # Without names, a line of empty fields is a row of NaN, as pandas writes and reads it.
    dialect = Dialect(
        head.delimiter, head.width, expected, head.padded, skips_empty=row_names is not None
    )
    margins = tuple(at for at in range(head.width) if at not in outline.columns)
    grid = Grid(dialect, head.first_line, numbers, row_names, head.names, margins, decimal)
    return DenseText(file, grid)


def _entry_columns(file: TextFile, head: Head, outline: Outline) -> list[int]:
    """Those that triplets would take unasked."""
    candidates = [at for at in outline.columns if at not in head.blank]
    texts = [at for at, holds in outline.columns.items() if holds is Holds.TEXT]
    try:
        return choose_columns(
            None, head.names, candidates, str(file.location), texts=texts
        ).positions
    except InputError:
        return []


def _refuse_lists(sample: Sample) -> None:
    """Lines of integers of many lengths are no table with a few faulty rows."""
    split = sample.with_names
    lines = [r for r in split.records if not r.marked and r.fields]
    if split.delimiter != WHITESPACE or not all(x.isdigit() for r in lines for x in r.fields):
        return
    lengths = collections.Counter(len(line.fields) for line in lines)
    if len(lengths) > 2 or (len(lengths) == 2 and 4 * max(lengths.values()) < 3 * len(lines)):
        odd = next(line for line in lines if len(line.fields) != len(lines[0].fields))
        raise sample.file.error(
            odd.line,
            f"{quoted(odd.text)} has {len(odd.fields)} fields, but line {lines[0].line} has "
            f"{len(lines[0].fields)}. If each line lists a row and then its columns, pass "
            'format="adjacency" (--format adjacency). If the file is a table, correct the line.',
        )
