"""Adjacency lists: each line holds a row, and then the columns in which it has a 1."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError
from ..probe import Probe
from ..tables import fields
from ..tables.lines import COMMENT_MARKS, Chunk
from ..tables.names import TEXT
from ..tables.options import Reading
from ..tables.triplets import USE_LABELS, Triplets

_EXPECTED = "a line of an adjacency list holds a row and its columns."


class Adjacency(Triplets):
    format = "adjacency list"

    def __init__(self, probe: Probe, delimiter: str = fields.WHITESPACE, **options: Any) -> None:
        self._file, self.location = probe.text, probe.location
        self._delimiter = delimiter
        if delimiter == fields.WHITESPACE:
            self._refuse_other_delimiters(probe.top)
        self._names, self._chosen = None, [0, 1]
        # NetworkX's suffix says that both are the nodes of one graph.
        self._square = probe.has_suffix("adjlist")
        self._comment_marks = ("#",) if self._square else COMMENT_MARKS
        reading = Reading(format="adjacency", **options)
        self._named = (bool(reading.labels) or self._holds_names(),) * 2
        self._open(reading, None)

    def _refuse_other_delimiters(self, top: str) -> None:
        lines = [line for line in top.splitlines() if not line.startswith(COMMENT_MARKS)]
        found = re.search("[,;|]", "".join(lines))
        if found and all(len(line.split()) < 2 for line in lines):
            raise InputError(
                f"{self.location} has no blanks between its nodes. If {found[0]!r} parts them, "
                f'pass delimiter="{found[0]}" (--delimiter).'
            )

    def _holds_names(self) -> bool:
        """Whether most of the first rows, or of their columns, are text."""
        for chunk in self._file.chunks(size=2**16):
            lists, _ = self._lists(chunk)
            if len(lists):
                sides = pc.list_element(lists, 0), pc.list_slice(lists, 1).flatten()
                digits = (pc.match_substring_regex(side, r"^[-+]?\d") for side in sides)
                return any(found.false_count > found.true_count for found in digits)
        return False

    def _lists(self, chunk: Chunk) -> tuple[pa.Array, np.ndarray]:
        """The words of each line, and its number. A colon may follow the row."""
        texts, numbers = fields.records(chunk, self._delimiter, self._comment_marks)
        texts = pc.replace_substring_regex(texts, r"^(\S+):(\s|$)", r"\1\2")
        if self._delimiter == fields.WHITESPACE:
            return pc.ascii_split_whitespace(texts), numbers
        return pc.split_pattern(texts, self._delimiter), numbers

    def _error(self, place: Any, cause: str) -> InputError:
        return self._file.error(place, cause)

    def _tables(self) -> Iterator[tuple[list[Any], Any]]:
        line = fields.LineFormat(self._delimiter, 1, {0: fields.INDEX}, ".", _EXPECTED, USE_LABELS)
        parser = fields.TableParser(self._file, line)

        def indices(texts: pa.Array, lines: np.ndarray) -> Any:
            if self._named[0]:
                return pc.ascii_trim_whitespace(texts).cast(TEXT)
            return parser.convert(0, texts, lines)

        for chunk in self._file.chunks():
            lists, numbers = self._lists(chunk)
            listed = pc.list_slice(lists, 1)
            owners = pc.list_parent_indices(listed).to_numpy()
            rows = indices(pc.list_element(lists, 0), numbers)
            cols = indices(listed.flatten(), numbers[owners])
            yield [rows.take(owners), cols], numbers[owners]
            # A row counts even if it lists nothing.
            yield [rows, cols[:0]], numbers

    def details(self) -> dict[str, Any]:
        return super().details() | {"delimiter": self._delimiter}
