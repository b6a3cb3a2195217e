"""Matrix Market files: coordinate and array, every field and symmetry, and vectors."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...errors import InputError
from ...matrices.ranking import RANKING_NOTE, Ranking
from ...matrices.sorting import BATCH_ENTRIES
from ...memory import blocks
from ...memory.entries import Entries
from ..probe import Probe
from ..sequential import MAX_ENTRIES, Sequential
from . import fields
from .lines import TextFile, is_comment, quoted
from .size_lines import bare_size_line

_FIELDS = {
    "real": (np.float64, [fields.REAL]),
    "double": (np.float64, [fields.REAL]),
    "float": (np.float64, [fields.REAL]),
    "integer": (np.int64, [fields.INTEGER]),
    "unsigned-integer": (np.uint64, [fields.UNSIGNED]),
    "complex": (np.complex128, [fields.REAL, fields.REAL]),
    "pattern": (np.int64, []),
}
_BANNER_WORDS = {
    "object": ["matrix", "vector"],
    "format": ["coordinate", "array"],
    "field": list(_FIELDS),
    "symmetry": ["general", "symmetric", "skew-symmetric", "hermitian"],
}
_YEARS = range(1950, 2100)


def open_matrix_market(probe: Probe, decimal: str | None = None) -> MatrixMarket:
    matrix = MatrixMarket(probe.text, decimal)
    note = re.search(rf"(?m)^% {RANKING_NOTE} (.*)", probe.top)
    matrix.ranking = Ranking.from_note(note[1] if note else None)
    return matrix


class MatrixMarket(Sequential):
    """Opening reads the header only. The entries are checked whenever they are read."""

    format = "Matrix Market"

    def __init__(self, file: TextFile, decimal: str | None = None) -> None:
        self._file, self.location, self._decimal = file, file.location, decimal
        self._read_size(self._read_banner())

    def details(self) -> dict[str, Any]:
        given = {"decimal": self._decimal} if self._decimal else {}
        return {"field": self._field, "symmetry": self._symmetry, **given}

    def _read_banner(self) -> int:
        if (banner := self._file.banner()) is None:
            number, line = next(self._file.lines(), (1, ""))
            found = f"it starts with {quoted(line)}" if line else "it is empty"
            remedy = (
                'If it is an edge list or holds triplets, read it with format="triplets" (--format '
                "triplets), and with index_base=1 (--index-base 1) if it counts from 1."
            )
            if size := bare_size_line(self._file):
                remedy = (
                    f"Line {size.line} is a size line, so put the banner back above it, such as "
                    "'%%MatrixMarket matrix coordinate real general'. Only it can tell a symmetry."
                )
            raise self._file.error(
                number, f"the file has no %%MatrixMarket banner; {found}. {remedy}"
            )
        number, line = banner
        words = _words(line.lower().partition("matrixmarket")[2])
        if len(words) != len(_BANNER_WORDS):
            raise self._file.error(
                number,
                f"the banner {quoted(line)} should name an object, a format, a field and a "
                "symmetry, as in '%%MatrixMarket matrix coordinate real general'.",
            )
        for word, (role, choices) in zip(words, _BANNER_WORDS.items(), strict=True):
            if word not in choices:
                raise self._file.error(
                    number, f"the banner's {role} is {quoted(word)}. Use {', '.join(choices)}."
                )
        self.vector, self.sparse = words[0] == "vector", words[1] == "coordinate"
        self._field, self._symmetry = words[2:]
        self.dtype = np.dtype(_FIELDS[self._field][0])
        if self.vector and self._symmetry != "general":
            raise self._file.error(number, f"a vector cannot be {self._symmetry}. Use general.")
        if self._field == "pattern" and not self.sparse:
            raise self._file.error(number, "an array cannot be a pattern. Use coordinate.")
        if self._field == "unsigned-integer" and self._symmetry == "skew-symmetric":
            raise self._file.error(number, "unsigned values cannot be skew-symmetric. Use integer.")
        return number

    def _read_size(self, banner_line: int) -> None:
        names = ["length"] if self.vector else ["rows", "columns"]
        names += ["entries"] * self.sparse
        number, line, commented = self._find_size(banner_line, len(names))
        self._size_line, self._delimiter = number, next((d for d in ";," if d in line), " ")
        sizes = _sizes(line, len(names))
        if commented and commented[1] != sizes:
            self._check_comment(*commented, sizes)
        if sizes is None:
            found = f"found {quoted(line)}" if line else "the file ends"
            raise self._file.error(
                number,
                f"expected the size line, with whole numbers ({', '.join(names)}), but {found}.",
            )
        sides = sizes[: 1 if self.vector else 2]
        self.shape = blocks.check_shape(sides, f"{self.location}, line {number}: the size line")
        if self._symmetry != "general" and self.shape[0] != self.shape[1]:
            raise self._file.error(
                number, f"a {self._symmetry} matrix must be square, but this one is {self.shape}."
            )
        self._count = self._promised(sizes)
        self.listed = self._count * (1 if self._symmetry == "general" else 2)
        if not 0 <= self._count <= MAX_ENTRIES:
            raise self._file.error(
                number,
                f"the size line claims {self._count:,} entries, but their number must be between "
                f"0 and {MAX_ENTRIES:,}.",
            )

    def _check_comment(self, line: int, comment: list[int], sizes: list[int] | None) -> None:
        """Refuse a comment that is the true size line. The first entry can pass for one."""
        if sizes is not None:
            listed = self._count_lines(self._size_line)
            if listed != self._promised(comment):
                return
            if listed - 1 == self._promised(sizes) and comment[:-1] != sizes[:-1]:
                # Both readings count the lines rightly, and the standard's stands.
                date = len(comment) == 3 and sorted(comment)[1] <= 31 and max(comment) in _YEARS
                if not date and all(a >= b for a, b in zip(comment[:-1], sizes, strict=False)):
                    warnings.warn(
                        f"{self.location}, line {line}: this is read as a comment, though it may "
                        "be the size line. If it is, remove the % before it.",
                        stacklevel=2,
                    )
                return
        raise self._file.error(line, "the size line is commented out. Remove the % before it.")

    def _find_size(
        self, banner_line: int, length: int
    ) -> tuple[int, str, tuple[int, list[int]] | None]:
        """The size line's number and text, and the last comment above that looks like one."""
        number, commented = banner_line, None
        for number, line in self._file.lines():
            if number <= banner_line:
                continue
            if not is_comment(line):
                return number, re.sub(r"\s[#%].*", "", line), commented
            if sizes := _sizes(line.lstrip('"#% \t'), length):
                commented = number, sizes
        return number + 1, "", commented

    def _promised(self, sizes: list[int]) -> int:
        if self.sparse or self.vector:
            return sizes[-1]
        rows, cols = sizes
        if self._symmetry == "general":
            return rows * cols
        return rows * (rows + (-1 if self._symmetry == "skew-symmetric" else 1)) // 2

    def _count_lines(self, first: int) -> int:
        return fields.count_records(self._file, first, self._delimiter)

    def _layout(self) -> fields.LineFormat:
        indices = (["index"] if self.vector else ["row", "column"]) if self.sparse else []
        values = {"complex": ["real part", "imaginary part"], "pattern": []}
        names = indices + values.get(self._field, ["value"])
        kinds = [fields.INDEX] * len(indices) + _FIELDS[self._field][1]
        expected = f"by the banner ({self._field}), a line holds: {', '.join(names)}."
        return fields.LineFormat(
            self._delimiter, len(kinds), dict(enumerate(kinds)), self._decimal, expected
        )

    def batches(self) -> Iterator[Entries]:
        parser, seen = fields.TableParser(self._file, self._layout()), 0
        triangles: dict[bool, int] = {}
        for chunk in self._file.chunks(self._size_line + 1):
            columns, lines = parser.parse(chunk)
            if seen + len(lines) > self._count:
                raise self._surplus(lines[self._count - seen])
            if not len(lines):
                continue
            if self.sparse:
                rows = self._indices(columns.pop(0), 0, lines)
                cols = (
                    np.zeros_like(rows) if self.vector else self._indices(columns.pop(0), 1, lines)
                )
            else:
                rows, cols = self._array_positions(np.arange(seen, seen + len(lines)))
            seen += len(lines)
            entries = Entries(rows, cols, _values(columns, len(lines)))
            yield entries
            if self._symmetry != "general":
                self._check_triangle(entries, lines, triangles)
                yield self._mirrored(entries, lines)
        if seen < self._count:
            raise self._file.error(
                self._size_line,
                f"the size line promises {self._count:,} entries, but the file ends after "
                f"{seen:,}. It may be cut short: fetch it again, or correct the size line.",
            )
        if self._symmetry == "skew-symmetric" and not self.sparse:
            for step in blocks.steps(range(self.shape[0]), BATCH_ENTRIES):
                diagonal = np.arange(step.start, step.stop)
                yield Entries(diagonal, diagonal, np.zeros(len(step), self.dtype))

    def _surplus(self, line: int) -> InputError:
        listed = self._count_lines(self._size_line + 1)
        remedy = "Correct the size line or the banner."
        skew = self._symmetry == "skew-symmetric"
        if skew and not self.sparse and listed == self._count + self.shape[0]:
            remedy = "A skew-symmetric array must not list its diagonal: remove those zeros."
        return self._file.error(
            line,
            f"the file holds {listed:,} entries, but the size line (line {self._size_line}) "
            f"promises {self._count:,}. {remedy}",
        )

    def _indices(self, found: np.ndarray, axis: int, lines: Any) -> np.ndarray:
        length = self.shape[axis]
        if found.min() < 1 or found.max() > length:
            at = int(np.argmax((found < 1) | (found > length)))
            remedy = "Matrix Market counts from 1." if found[at] == 0 else "Check the size line."
            raise self._file.error(
                lines[at],
                f"the {('row', 'column')[axis]} index {found[at]} is outside 1…{length}. {remedy}",
            )
        return found - 1

    def _array_positions(self, serials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where the values with these consecutive serial numbers lie. They go down the columns."""
        if self._symmetry == "general":
            cols, rows = np.divmod(serials, self.shape[0])
            return rows, cols
        # Counted from the end, the triangle's columns hold 1, 2, 3, … values. The square root is
        # accurate enough to tell them apart, since there are at most MAX_ENTRIES.
        back = self._count - 1 - serials
        before = ((np.sqrt(8 * back + 1) - 1) // 2).astype(np.int64)
        last = self.shape[0] - 1
        rows = last - (back - before * (before + 1) // 2)
        return rows, last - before - (self._symmetry == "skew-symmetric")

    def _check_triangle(self, entries: Entries, lines: Any, triangles: dict[bool, int]) -> None:
        """Refuse entries on both sides of the diagonal, which mirroring might count twice."""
        rows, cols, _ = entries
        for lower, inside in ((True, rows > cols), (False, rows < cols)):
            if inside.any():
                triangles.setdefault(lower, int(lines[int(np.argmax(inside))]))
        if len(triangles) == 2:
            first, second = sorted(triangles.values())
            raise self._file.error(
                second,
                f"this entry and that on line {first} lie on opposite sides of the diagonal, but "
                f"a {self._symmetry} file lists one triangle. For both, declare it general.",
            )

    def _mirrored(self, entries: Entries, lines: Any) -> Entries:
        rows, cols, values = entries
        if self._symmetry == "skew-symmetric":
            if (wrong := (rows == cols) & (values != 0)).any():
                raise self._file.error(
                    lines[int(np.argmax(wrong))],
                    "a skew-symmetric matrix has only zeros on its diagonal. Declare it general.",
                )
            if values.dtype.kind == "i" and (wrong := values == np.iinfo(np.int64).min).any():
                raise self._file.error(
                    lines[int(np.argmax(wrong))],
                    "the negative of this value does not fit int64. Declare the file as real.",
                )
            values = -values
        elif self._symmetry == "hermitian":
            values = values.conj()
        return Entries(cols, rows, values).take(rows != cols)


def _words(line: str) -> list[str]:
    return re.findall(r'[^\s,;"]+', line)


def _sizes(line: str, length: int) -> list[int] | None:
    words = _words(line)
    if len(words) == length and all(re.fullmatch(r"[-+]?[0-9]{1,99}", word) for word in words):
        return [int(word) for word in words]
    return None


def _values(columns: list[np.ndarray], count: int) -> np.ndarray:
    if len(columns) == 2:
        return np.column_stack(columns).view(np.complex128).reshape(-1)
    return columns[0] if columns else np.ones(count, np.int64)
