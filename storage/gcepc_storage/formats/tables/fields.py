"""Columns of numbers from chunks of text.

PyArrow's CSV reader takes a clean chunk as it is. It is strict, so whatever it refuses is tidied
and converted column by column, which also finds the line that is at fault.
"""

from __future__ import annotations

import csv
import dataclasses
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ...errors import InputError
from .lines import COMMENT_MARKS, SPREADSHEET_ERROR, Chunk, TextFile, quoted

WHITESPACE = " "
"""The delimiter that stands for any run of spaces and tabs."""

INDEX, INTEGER, UNSIGNED, REAL, NUMBER = "index", "integer", "unsigned", "real", "number"
"""What a column holds. A chunk of `NUMBER` is integer if all of it is, and real otherwise."""

NAME = "name"
"""A column of labels, which only `records.NameParser` takes."""

STAND_IN = "\x1f"
"""Replaces a delimiter of several characters, for parsers that take only one."""

_TYPES = {INDEX: pa.int64(), INTEGER: pa.int64(), UNSIGNED: pa.uint64(), REAL: pa.float64()}
_THOUSANDS = r"^[-+]?[1-9]\d{0,2}([.,]\d{3})+$"
_NUMBER = re.compile(r"[-+]?(\d[\d.,]*+|[.,]\d++)([de]?[-+]?\d+)?|[-+]?(inf|nan)", re.IGNORECASE)
_PART = r"(?:[\d.]+(?:e[-+]?\d+)?|inf|nan)"
_COMPLEX = rf"^\(?(?P<real>-?{_PART})(?:\+|(?P<minus>-))(?P<imag>{_PART})j\)?$"
_BLANKS = " \t\f\v"
_BYTES_PER_THREAD = 2**19


@dataclasses.dataclass(frozen=True)
class LineFormat:
    """How the lines of a table are built."""

    delimiter: str
    width: int
    kinds: Mapping[int, str]
    """What the wanted columns hold, by position, in the order in which they are wanted."""
    decimal: str | None
    expected: str
    """What a line should hold, and what to do if it does not, for messages."""
    for_indices: str = ""
    """What else to do about an index that is not one."""


class TableParser:
    """Parses the chunks of one pass over a file, in order."""

    def __init__(self, file: TextFile, layout: LineFormat) -> None:
        self._file, self._layout = file, layout
        self._marks = dict.fromkeys(layout.kinds, layout.decimal)
        self._types = {at: _TYPES.get(kind, pa.int64()) for at, kind in layout.kinds.items()}

    def parse(self, chunk: Chunk) -> tuple[list[np.ndarray], range | np.ndarray]:
        """The wanted columns, and the line that each of their rows came from."""
        if (columns := self._parse_clean(chunk)) is not None:
            return columns, chunk.lines
        lines, numbers = records(chunk, self._layout.delimiter)
        fields = self._split(lines, numbers)
        starts = fields.offsets.to_numpy()[:-1]
        texts = {at: fields.values.take(starts + at) for at in self._layout.kinds}
        return [self.convert(at, text, numbers) for at, text in texts.items()], numbers

    def _parse_clean(self, chunk: Chunk) -> list[np.ndarray] | None:
        layout, content = self._layout, chunk.content
        delimiter = layout.delimiter
        if delimiter == WHITESPACE and b"\t" in content[:80]:
            delimiter = "\t"
        padding = [2 * delimiter, f"\n{delimiter}", f"{delimiter}\n"]
        traps = [*COMMENT_MARKS, *(padding if layout.delimiter == WHITESPACE else [])]
        if len(layout.kinds) < layout.width and any(t.encode() in b"\n" + content for t in traps):
            # In a column that is not converted, nothing would stumble over these.
            return None
        marks = {mark for mark in self._marks.values() if mark}
        decimal = min(marks, default="," if delimiter == ";" else ".")
        table = read_csv(
            content, delimiter, layout.width, self._types, null_values=[], decimal_point=decimal
        )
        if table is None or table.num_rows != len(chunk.lines):
            return None
        # PyArrow's own to_numpy would import pandas.
        columns = [np.concatenate([*map(np.from_dlpack, c.chunks)]) for c in table.columns]
        finite = all(np.isfinite(c).all() for c in columns if c.dtype.kind == "f")
        # PyArrow reads hexadecimal integers, and wraps those that are too large.
        plain = not any(x in content and b"0" + x in content for x in (b"x", b"X"))
        return columns if finite and plain else None

    def _split(self, lines: pa.Array, numbers: np.ndarray) -> pa.Array:
        layout = self._layout
        fewest = max(layout.kinds) + 1
        if _may_hold(lines, '"'):
            cells = [split_line(line, layout.delimiter) for line in lines.to_pylist()]
            if None in cells:
                raise self._file.error(
                    numbers[cells.index(None)],
                    "a quotation mark is out of place. A quoted field must end on its own line.",
                )
            fields = pa.array(cells, pa.list_(pa.string()))
        elif layout.delimiter == WHITESPACE:
            fields = pc.ascii_split_whitespace(lines)
        else:
            fields = pc.split_pattern(lines, layout.delimiter)
        if layout.delimiter == WHITESPACE:
            # With no delimiter to hold its place, a missing field would shift the others.
            fewest = layout.width
        counts = pc.list_value_length(fields).to_numpy()
        if len(wrong := np.flatnonzero((counts < fewest) | (counts > layout.width))):
            at = int(wrong[0])
            line, count = lines[at].as_py(), int(counts[at])
            raise miscounted(self._file, numbers[at], line, count, layout.expected)
        return fields

    def convert(self, column: int, texts: pa.Array, numbers: Any) -> np.ndarray:
        """The texts of a column as numbers. `numbers` gives the line of each, for a message."""
        kind = self._layout.kinds[column]
        advice = f" {self._layout.for_indices}".rstrip() if kind == INDEX else ""
        texts = pc.ascii_trim_whitespace(texts)

        def refuse(wrong: np.ndarray, cause: str) -> None:
            if wrong.any():
                at = int(np.argmax(wrong))
                raise self._file.error(numbers[at], f"{quoted(texts[at].as_py())} {cause}{advice}")

        if self._types[column] != pa.float64():
            digits = (
                pc.replace_substring_regex(texts, r"^\+(\d)", r"\1")
                if _may_hold(texts, "+")
                else texts
            )
            decimal = pc.all(pc.ascii_is_decimal(pc.ascii_ltrim(digits, "-")), min_count=0)
            if decimal.as_py() and (whole := _cast(digits, self._types[column])) is not None:
                return whole
        plain = self._with_points(column, texts, numbers)
        if (reals := _cast(plain, pa.float64())) is None:
            # Fortran writes 1.0D+03, and drops the letter before an exponent of three digits.
            plain = pc.replace_substring(pc.ascii_lower(plain), "d", "e")
            if (reals := _cast(plain, pa.float64())) is None:
                plain = pc.replace_substring_regex(plain, r"(\.\d+)([-+]\d{3})$", r"\1e\2")
                reals = _cast(plain, pa.float64())
        if reals is None:
            if kind == NUMBER and (values := _complex(texts)) is not None:
                return values
            at = _first_failure(plain)
            text = texts[at].as_py()
            cause = f"{quoted(text)} is not a number" if text else "a field is empty"
            raise self._file.error(numbers[at], f"{cause}, but {self._layout.expected}{advice}")
        if np.isinf(reals).any():
            refuse(
                np.isinf(reals) & ~flags(pc.match_substring(texts, "inf", ignore_case=True)),
                "is beyond the range of float64, which ends at 1.8e308. Scale the matrix, or "
                "write inf if infinity is meant.",
            )
        if kind in (REAL, NUMBER):
            self._types[column] = pa.float64()
            return reals
        dtype = np.dtype(np.uint64 if kind == UNSIGNED else np.int64)
        rule = "as an index must be" if kind == INDEX else "as the banner says that values are"
        refuse(reals != np.floor(reals), f"is not a whole number, {rule}.")
        # Beyond 2⁵³, only a number that is written out in digits is known exactly.
        doubtful = (np.abs(reals) >= 2**53) | ((reals < 0) & (kind == UNSIGNED))
        whole, limits = np.where(doubtful, 0, reals).astype(dtype), np.iinfo(dtype)
        for at in np.flatnonzero(doubtful).tolist():
            text = texts[at].as_py()
            if not (re.fullmatch(r"[-+]?\d{1,99}", text) and limits.min <= int(text) <= limits.max):
                break
            whole[at], doubtful[at] = int(text), False
        remedy = "Check the line." if kind == INDEX else "Declare the file as real."
        refuse(doubtful, f"cannot be held exactly as {dtype}. {remedy}")
        return whole

    def _with_points(self, column: int, texts: pa.Array, numbers: np.ndarray) -> pa.Array:
        """`texts` with decimal points. A column's first fractions settle which mark it uses."""
        mark = self._marks[column]
        if mark == "." and not _may_hold(texts, ","):
            return texts
        found = {m: flags(pc.match_substring(texts, m)) for m in ".," if _may_hold(texts, m)}
        present = [m for m in found if found[m].any()]
        if mark is None and present:
            mark = min(present, key=lambda m: int(np.argmax(found[m])))
            usual = "," if self._layout.delimiter == ";" else "."
            if mark != usual or (mark == "," and self._layout.kinds[column] == INDEX):
                grouped = flags(pc.match_substring_regex(texts, _THOUSANDS))
                if grouped[found[mark]].all():
                    at = int(np.argmax(found[mark]))
                    raise self._file.error(
                        numbers[at],
                        f"in {quoted(texts[at].as_py())}, {mark!r} may be the decimal mark or may "
                        f'separate thousands. Pass decimal="{mark}" (--decimal {mark}) for the '
                        "first; for the second, save the file without such separators.",
                    )
            self._marks[column] = mark
        for other in set(present) - {mark}:
            at = int(np.argmax(found[other]))
            raise self._file.error(
                numbers[at],
                f"{quoted(texts[at].as_py())} holds {other!r}, but the decimal mark is {mark!r}. "
                "Use one mark, which decimal= (--decimal) can name, and no thousands separators.",
            )
        return pc.replace_substring(texts, ",", ".") if "," in present else texts


def miscounted(file: TextFile, number: int, line: str, count: int, expected: str) -> InputError:
    return file.error(
        number, f"{quoted(line)} has {count} field{'s' * (count != 1)}, but {expected}"
    )


def read_csv(
    content: bytes,
    delimiter: str,
    width: int,
    types: Mapping[int, pa.DataType],
    multiline: bool = False,
    **conversion: Any,
) -> pa.Table | None:
    """The columns at these positions, or None if PyArrow refuses the text."""
    if len(delimiter) > 1:
        content, delimiter = content.replace(delimiter.encode(), STAND_IN.encode()), STAND_IN
    # PyArrow's threads may drop their input after the call has returned. If Python owned it, they
    # would need the interpreter for that, and abort a process that is exiting.
    copy = pa.allocate_buffer(len(content))
    memoryview(copy).cast("B")[:] = content
    named = {str(at): kind for at, kind in types.items()}
    try:
        return pyarrow.csv.read_csv(
            pa.BufferReader(copy),
            pyarrow.csv.ReadOptions(
                column_names=[str(at) for at in range(width)], block_size=_BYTES_PER_THREAD
            ),
            pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=multiline),
            pyarrow.csv.ConvertOptions(
                column_types=named, include_columns=list(named), **conversion
            ),
        )
    except pa.ArrowInvalid:
        return None


def is_number(field: str) -> bool:
    return bool(_NUMBER.fullmatch(field))


def count_numbers(fields: Iterable[str]) -> int:
    return sum(map(is_number, fields))


def count_records(file: TextFile, first_line: int, delimiter: str) -> int:
    return sum(len(records(chunk, delimiter)[1]) for chunk in file.chunks(first_line))


def records(
    chunk: Chunk, delimiter: str, comment_marks: Sequence[str] = COMMENT_MARKS
) -> tuple[pa.Array, np.ndarray]:
    """The lines that are neither blank nor comments, without padding, and their numbers."""
    text = chunk.text()
    lines = pc.split_pattern(pa.array([text[:-1]], pa.string()), "\n").flatten()
    marked = any(mark in text for mark in comment_marks)
    if delimiter == WHITESPACE:
        lines = pc.ascii_ltrim(lines, _BLANKS)
        if marked:
            lines = pc.replace_substring_regex(lines, rf"\s[{''.join(comment_marks)}].*", "")
    lines = pc.ascii_rtrim(lines, _BLANKS + delimiter)
    bare = pc.ascii_ltrim(lines, _BLANKS + delimiter + '"')
    kept = flags(pc.not_equal(bare, ""))
    if marked:
        starts = pc.ascii_ltrim(lines, _BLANKS + '"')
        comments = np.any([flags(pc.starts_with(starts, m)) for m in comment_marks], axis=0)
        kept &= ~comments | flags(pc.match_substring_regex(starts, SPREADSHEET_ERROR))
    return lines.filter(kept), np.flatnonzero(kept) + chunk.lines.start


def split_line(line: str, delimiter: str) -> list[str] | None:
    """The fields of one line, without empty ones at its end; None if its quoting is broken."""
    if delimiter == WHITESPACE:
        line = line.replace("\t", " ").strip()
    elif len(delimiter) > 1:
        line, delimiter = line.replace(delimiter, STAND_IN), STAND_IN
    try:
        reader = csv.reader(
            [line.rstrip()], delimiter=delimiter, skipinitialspace=True, strict=True
        )
        fields = [field.strip() for field in next(reader)]
    except csv.Error:
        return None
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _may_hold(texts: pa.Array, mark: str) -> bool:
    """A search of the texts' common buffer, which is far faster than one of each text."""
    content = texts.buffers()[2]
    return content is not None and mark.encode() in content.to_pybytes()


def flags(booleans: pa.Array) -> np.ndarray:
    mask: np.ndarray = booleans.to_numpy(zero_copy_only=False, writable=True)
    return mask


def _cast(texts: pa.Array, kind: pa.DataType) -> np.ndarray | None:
    try:
        numbers: np.ndarray = texts.cast(kind).to_numpy()
    except pa.ArrowInvalid:
        return None
    return numbers


def _complex(texts: pa.Array) -> np.ndarray | None:
    """Numbers as Python writes them, such as (1-2j), if all are such."""
    found = pc.extract_regex(texts, _COMPLEX)
    if found.null_count:
        return None
    real, imag = (_cast(found.field(part), pa.float64()) for part in ("real", "imag"))
    if real is None or imag is None:
        return None
    values = real.astype(np.complex128)
    values.imag = np.where(flags(pc.equal(found.field("minus"), "-")), -imag, imag)
    return values


def _first_failure(texts: pa.Array) -> int:
    """The position of the first text that is not a number, found by halving."""
    low, high = 0, len(texts)
    while high - low > 1:
        middle = (low + high) // 2
        if _cast(texts[low:middle], pa.float64()) is None:
            high = middle
        else:
            low = middle
    return low
