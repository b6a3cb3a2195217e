"""UCI's bags of words: lines that count the documents, the words and the entries, and triplets."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

from ...errors import InputError
from ...memory import blocks
from ..probe import Probe
from ..tables import fields
from ..tables.options import Reading
from ..tables.triplets import Triplets

_EXPECTED = "a line of docword holds a document, a word and a count."


class Docword(Triplets):
    format = "docword"

    def __init__(self, probe: Probe) -> None:
        self._file, self.location = probe.text, probe.location
        top = list(itertools.islice(self._file.lines(), 3))
        if len(top) < 3 or not all(line.strip().isdecimal() for _, line in top):
            raise InputError(
                f"{self.location} does not begin with docword's three lines, which count the "
                'documents, the words and the entries. Without them, pass format="triplets" and '
                "index_base=1 (--format triplets --index-base 1)."
            )
        documents, words, entries = (int(line) for _, line in top)
        self._size_line = top[-1][0]
        self._names, self._chosen, self._base = None, [0, 1, 2], 1
        self._stated = blocks.check_shape((documents, words), f"{self.location}: the header")
        self._shape_from = "the size line"
        self._open(Reading(format="docword"), None)
        if self.listed != entries:
            raise self._error(
                self._size_line,
                f"the header promises {entries:,} entries, but the file has {self.listed:,}. It "
                "may be cut short: fetch it again, or correct the header.",
            )

    def _error(self, place: Any, cause: str) -> InputError:
        return self._file.error(place, cause)

    def _tables(self) -> Iterator[tuple[list[Any], Any]]:
        kinds = {0: fields.INDEX, 1: fields.INDEX, 2: fields.NUMBER}
        line = fields.LineFormat(fields.WHITESPACE, 3, kinds, ".", _EXPECTED)
        chunks = self._file.chunks(self._size_line + 1)
        return map(fields.TableParser(self._file, line).parse, chunks)
