"""GloVe's text, with a word and its vector on each line, and word2vec's, which has a size line."""

from __future__ import annotations

import re
import warnings

from ..probe import Probe
from ..tables.cells import Dialect
from ..tables.fields import WHITESPACE
from .text import DenseText, Grid


def open_word_vectors(probe: Probe, decimal: str | None = None) -> DenseText:
    file = probe.text
    number, line = next(file.lines())
    size = re.fullmatch(r"(\d+) (\d+) *", line)
    length = int(size[2]) if size else len(line.split()) - 1
    expected = f"a line of these word vectors has a word and {length:,} numbers."
    dialect = Dialect(WHITESPACE, 1 + length, expected, comments=False, words=True)
    top, numbers = number + bool(size), list(range(1, 1 + length))
    matrix = DenseText(file, Grid(dialect, top, numbers, 0, decimal=decimal), "word vectors")
    # No error, since people keep the commonest words by cutting the file short.
    if size and int(size[1]) != matrix.shape[0]:
        warnings.warn(
            f"{file.location}: its size line promises {int(size[1]):,} words, but it has "
            f"{matrix.shape[0]:,}. If it is cut short by mistake, fetch it again.",
            stacklevel=2,
        )
    return matrix
