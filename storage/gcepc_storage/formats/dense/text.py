"""Dense tables in delimited text."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from ...errors import InputError
from ..arrays.names import text_labels
from ..digits import warn_of_lost_digits
from ..files import changed
from ..row_stream import RowStream, in_threads
from ..tables.cells import Cells, Dialect, Splitter
from ..tables.fields import LineFormat
from ..tables.formulas import unescaped
from ..tables.lines import GUESSED_ENCODING, Chunk, TextFile, quoted
from ..tables.names import TEXT, NameList
from .numbers import NumberReader
from .signs import OWN_CORNER


@dataclasses.dataclass(frozen=True)
class Grid:
    """Where a file has its numbers and its names."""

    dialect: Dialect
    first_line: int
    numbers: list[int]
    """The columns that make the matrix."""
    row_names: int | None = None
    header: list[str] | None = None
    margins: tuple[int, ...] = ()
    """Columns at the edges that must stay empty, as after a delimiter at the end of each line."""
    decimal: str | None = None


class DenseText(RowStream):
    """Opening takes a quick pass for the shape, dtype and names. Most numbers are checked later."""

    sparse = False

    def __init__(self, file: TextFile, grid: Grid, format: str = "dense text table") -> None:
        self._file, self._grid, self.location, self.format = file, grid, file.location, format
        self._rounded: set[int] = set()
        splitter, reader = self._readers()
        self.dtype, height, names = np.dtype(np.int64), 0, NameList()
        later_columns = set(range(1, grid.dialect.width))
        only_first_is_text = not grid.row_names and later_columns <= set(grid.numbers)

        def survey(chunk: Chunk) -> tuple[Cells, bool]:
            """The cells, and whether they are sure to fit the dtype that was found so far."""
            if height and self.dtype.kind != "i" and only_first_is_text:
                return splitter.first_column(chunk), True
            cells = self._cells(splitter, chunk)
            return cells, self.dtype.kind != "i" or reader.plainly_integers(cells)

        for cells, fits_dtype in in_threads(survey, splitter.chunks()):
            if self.dtype.kind == "i" and not fits_dtype:
                self.dtype = reader.numbers(cells, real=False).dtype
            if not height:
                self._block(reader, cells)
            height += len(cells.lines)
            if grid.row_names is not None:
                names.add(splitter.names(cells, grid.row_names))
        if not height:
            raise InputError(f"{self.location} holds no rows of numbers.")
        self.shape, self.listed = (height, len(grid.numbers)), height * len(grid.numbers)
        self._name(names.joined())
        if splitter.guessed_encoding:
            warnings.warn(f"{self.location}: {GUESSED_ENCODING}", stacklevel=2)

    def _name(self, rows: pa.Array) -> None:
        header = self._grid.header
        cols = pa.array([header[at] for at in self._grid.numbers] if header else [], TEXT)
        if header and header[0] == OWN_CORNER:
            rows, cols = unescaped(rows), unescaped(cols)
        self.labels = text_labels(rows), text_labels(cols)

    def _readers(self) -> tuple[Splitter, NumberReader]:
        grid, dialect = self._grid, self._grid.dialect
        line = LineFormat(dialect.delimiter, dialect.width, {}, grid.decimal, dialect.expected)
        splitter = Splitter(self._file, dialect, grid.first_line)
        return splitter, NumberReader(self._file, line, grid.numbers)

    def _cells(self, splitter: Splitter, chunk: Chunk) -> Cells:
        cells = splitter.split(chunk)
        for at in self._grid.margins:
            for line, text in zip(cells.lines, cells.column(at).to_pylist(), strict=True):
                if text.strip(' \t"'):
                    cause = f"{quoted(text)} is in a column that has no name, and is empty above."
                    raise self._file.error(line, f"{cause} Remove it, or add a header.")
        return cells

    def _block(self, reader: NumberReader, cells: Cells) -> np.ndarray:
        real = self.dtype.kind == "f"
        block = reader.numbers(cells, real)
        if not np.can_cast(block.dtype, self.dtype):
            raise changed(self.location)
        if real and (rounded := set(reader.rounded_columns(cells, block)) - self._rounded):
            self._rounded |= rounded
            header, places = self._grid.header, [self._grid.numbers[at] for at in sorted(rounded)]
            warn_of_lost_digits(self.location, [header[at] if header else at for at in places])
        return block.astype(self.dtype, copy=False)

    def row_blocks(self) -> Iterator[np.ndarray]:
        splitter, reader = self._readers()

        def parse(chunk: Chunk) -> np.ndarray:
            return self._block(reader, self._cells(splitter, chunk))

        return in_threads(parse, splitter.chunks())

    def details(self) -> dict[str, Any]:
        grid = self._grid
        skipped = set(range(grid.dialect.width)) - {*grid.numbers, *grid.margins, grid.row_names}
        return {
            "delimiter": grid.dialect.delimiter,
            "first_line": grid.first_line,
            **({"decimal": grid.decimal} if grid.decimal else {}),
            **({} if grid.row_names is None else {"id": grid.row_names}),
            **(
                {"columns": grid.numbers} if skipped or grid.numbers != sorted(grid.numbers) else {}
            ),
        }
