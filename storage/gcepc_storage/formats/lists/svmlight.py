"""svmlight and LIBSVM, as scikit-learn reads them. The targets and query ids are left out."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError
from ...memory import blocks
from ...memory.blocks import Block
from ...memory.csr import from_entries
from ...memory.entries import Entries
from ..files import changed
from ..probe import Probe
from ..row_stream import RowStream, in_threads
from ..tables import fields
from ..tables.lines import Chunk, quoted

_EXPECTED = "a line of svmlight holds a target, and then pairs such as 3:0.5."


class _Rows(NamedTuple):
    height: int
    entries: Entries
    """With the columns as they are written."""


class Svmlight(RowStream):
    """Columns count from 1, unless one is 0 or `index_base` says so."""

    format, sparse, dtype = "svmlight", True, np.dtype(np.float64)

    def __init__(
        self, probe: Probe, index_base: int | None = None, shape: tuple[int, int] | None = None
    ) -> None:
        self._file, self.location = probe.text, probe.location
        self._base, self.listed = index_base or 0, 0
        height, least, most = 0, 1, 0
        for rows in self._parsed():
            cols = rows.entries.cols
            height, self.listed = height + rows.height, self.listed + len(cols)
            least, most = int(cols.min(initial=least)), int(cols.max(initial=most))
        if not height:
            raise InputError(f"{self.location} holds no rows.")
        self._base = least if index_base is None else index_base
        width = max(1, most + 1 - self._base)
        if shape and (shape[0] != height or shape[1] < width):
            raise InputError(
                f"{self.location} has {height:,} rows and needs {width:,} columns, so its shape "
                f"cannot be {shape}. Correct shape= (--shape)."
            )
        self.shape = blocks.check_shape(shape or (height, width), str(self.location))

    def details(self) -> dict[str, Any]:
        return {"index_base": self._base}

    def row_blocks(self) -> Iterator[Block]:
        for height, (rows, cols, values) in self._parsed():
            if cols.max(initial=0) - self._base >= self.shape[1]:
                raise changed(self.location)
            shape = height, self.shape[1]
            yield from_entries(rows, cols - self._base, values, shape, str(self.location))

    def _parsed(self) -> Iterator[_Rows]:
        return in_threads(self._parse, self._file.chunks())

    def _parse(self, chunk: Chunk) -> _Rows:
        texts, numbers = fields.records(chunk, fields.WHITESPACE)
        split = pc.ascii_split_whitespace(texts)
        words, rows = split.flatten(), pc.list_parent_indices(split).to_numpy()
        is_pair = fields.flags(pc.match_substring(words, ":"))
        # A row of several labels may have none, and so no target.
        may_be_target = np.diff(rows, prepend=-1) > 0
        self._refuse(words, ~(is_pair | may_be_target), numbers[rows], f"is no pair: {_EXPECTED}")
        is_pair &= ~fields.flags(pc.starts_with(words, "qid:"))
        words, rows = words.filter(is_pair), rows[is_pair]
        halves, lines = pc.split_pattern(words, ":", max_splits=1), numbers[rows]
        line = fields.LineFormat(
            fields.WHITESPACE, 2, {0: fields.INDEX, 1: fields.REAL}, ".", _EXPECTED
        )
        parser = fields.TableParser(self._file, line)
        cols, values = (parser.convert(at, pc.list_element(halves, at), lines) for at in (0, 1))
        self._refuse(words, cols < self._base, lines, f"has an index below {self._base}.")
        return _Rows(len(texts), Entries(rows, cols, values))

    def _refuse(self, words: pa.Array, wrong: np.ndarray, lines: np.ndarray, cause: str) -> None:
        if wrong.any():
            at = int(np.argmax(wrong))
            raise self._file.error(lines[at], f"{quoted(words[at].as_py())} {cause}")
