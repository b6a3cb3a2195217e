"""The dense text tables that `convert` writes, of which nothing has to be guessed."""

from __future__ import annotations

from ..probe import Probe
from ..tables.cells import Dialect
from ..tables.lines import count_lines
from ..tables.records import misquoted
from ..tables.sniffing.sample import Sample
from .signs import OWN_CORNER
from .text import DenseText, Grid


def open_own_table(probe: Probe, decimal: str | None = None) -> DenseText:
    file, delimiter = probe.text, probe.top[len(OWN_CORNER)]
    header = Sample(file, delimiter).with_names.records[0]
    if not (width := len(header.fields)):
        raise misquoted(file, header.line)
    expected = (
        f"a row of this table has a name and {width - 1:,} numbers. To leave out a column of text "
        "that was added, pass id=0 (--id 0)."
    )
    dialect = Dialect(delimiter, width, expected, comments=False, skips_empty=True)
    first_line, numbers = header.line + count_lines(header.text), list(range(1, width))
    return DenseText(file, Grid(dialect, first_line, numbers, 0, header.values(), decimal=decimal))
