"""GCT 1.2 and 1.3, the Broad Institute's tables of genes by samples."""

from __future__ import annotations

import itertools

from ..probe import Probe
from ..tables.cells import Dialect
from ..tables.fields import split_line
from .text import DenseText, Grid


def open_gct(probe: Probe, decimal: str | None = None) -> DenseText:
    """The descriptions of the rows and of the columns are left out."""
    file = probe.text
    top = list(itertools.islice(file.lines(), 3))
    if len(top) < 3:
        raise file.error(3, "GCT's header is missing. The file may be cut short.")
    _, (size_line, size), (header_line, header) = top
    sizes, names = size.split(), split_line(header, "\t") or []
    if len(sizes) not in (2, 4) or not all(map(str.isdecimal, sizes)):
        raise file.error(size_line, "expected GCT's size line, with its rows and its columns.")
    # Version 1.2 has one column of descriptions, and no row of them.
    height, width, described_columns, described_rows = [*map(int, sizes), 1, 0][:4]
    first = 1 + described_columns
    if len(names) != first + width or not width:
        raise file.error(
            header_line,
            f"the header names {max(0, len(names) - first):,} samples, but the size line promises "
            f"{width:,}. Correct one of them.",
        )
    expected = f"a row of this GCT file has {first} fields of text and {width:,} numbers."
    dialect = Dialect("\t", len(names), expected, comments=False, skips_empty=True)
    numbers, first_line = list(range(first, len(names))), header_line + 1 + described_rows
    grid = Grid(dialect, first_line, numbers, row_names=0, header=names, decimal=decimal)
    matrix = DenseText(file, grid, "GCT")
    if matrix.shape[0] != height:
        raise file.error(
            size_line,
            f"the size line promises {height:,} rows, but the file has {matrix.shape[0]:,}. It may "
            "be cut short: fetch it again, or correct the size line.",
        )
    return matrix
