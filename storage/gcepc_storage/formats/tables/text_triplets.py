"""Triplets and edge lists in delimited text."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError
from ...memory import blocks
from ..probe import Probe
from . import fields
from .columns import OWN_NAMES
from .formulas import unescaped
from .lines import GUESSED_ENCODING, TextFile, quoted
from .names import lookalike
from .options import Reading
from .records import NameParser
from .size_lines import Konect, bare_size_line, konect
from .sniffing.head import Head, is_numbering
from .sniffing.notes import skip_notes
from .sniffing.sniffer import columns_of, sniff
from .triplets import USE_LABELS, Triplets, Written

_WRITTEN_KINDS = {"f": fields.REAL, "u": fields.UNSIGNED}


def open_text_triplets(probe: Probe, **options: Any) -> TextTriplets:
    if banner := probe.text.banner():
        raise probe.text.error(
            banner[0],
            "this is a Matrix Market banner, and triplets would take the size line for an entry. "
            'Leave out format="triplets" (--format triplets).',
        )
    return TextTriplets(probe.text, format="triplets", **options)


class TextTriplets(Triplets):
    format = "text triplets"

    def __init__(
        self,
        file: TextFile,
        header: bool | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        written: Written | None = None,
        **options: Any,
    ) -> None:
        reading = Reading(**options)
        self._file, self.location, self._decimal = file, file.location, decimal
        self._value_kind = _WRITTEN_KINDS.get(written.dtype.kind if written else "", fields.NUMBER)
        self._remark, self._guessed_encoding = "", False
        if written:
            assert delimiter
            self._named = bool(written.labels[0]), bool(written.labels[1])
            self._head: Head = Head(delimiter, 2, 3, OWN_NAMES)
            self._names, self._chosen = OWN_NAMES, [0, 1, 2]
            self._open(reading, written)
            return
        if network := konect(file):
            self._open_network(network, reading, delimiter)
        elif header is None and file.named_mtx and (size := bare_size_line(file)):
            self._state_shape(size.shape)
            self._find_columns(file.below(size.line), reading, delimiter, False)
            self._open(reading, None)
        else:
            self._find_columns(file, reading, delimiter, header)
            self._open(reading, None, headed=bool(header))
            if header is None and not self._names:
                self._check_first_entry()
        self._check_names()

    def _open_network(self, network: Konect, reading: Reading, delimiter: str | None) -> None:
        self._square, self._mirrored = network.structure != "bip", network.structure == "sym"
        self._base = 1
        self._find_columns(self._file, reading, delimiter, False, timed=True)
        if network.shape and reading.index_base != 0:
            self._state_shape(network.shape[:: -1 if self._chosen[:2] == [1, 0] else 1])
        if self._mirrored and len(set(reading.shape or self._stated or [0])) > 1:
            raise InputError(f"{self.location} is an undirected graph, so it must be square.")
        self._open(dataclasses.replace(reading, format="triplets"), None)
        if len(self._chosen) == 2 and self.listed < (network.edges or 0):
            self._warn(
                f"its size line promises {network.edges:,} edges, but it lists {self.listed:,}. "
                "It may be cut short: fetch it again, or correct the size line."
            )
        self.listed *= 1 + self._mirrored

    def _state_shape(self, sides: Sequence[int]) -> None:
        self._shape_from = "the size line"
        self._stated = blocks.check_shape(sides, f"{self.location}: the size line")

    def _find_columns(
        self,
        file: TextFile,
        reading: Reading,
        delimiter: str | None,
        header: bool | None,
        timed: bool = False,
    ) -> None:
        """With `timed`, a fourth column is known to be a time."""
        self._head = head = sniff(file, reading, delimiter, header)
        self._names, self._named, self._chosen = head.names, head.named, []
        if head.doubt:
            self._warn(head.doubt)
        if timed and head.width == 4 and reading.columns is None:
            self._chosen = [0, 1, 2]
        elif head.width:
            self._choose(columns_of(file, head, reading))
            if any(head.named) and (doubt := skip_notes(head, self._chosen)):
                self._warn(doubt)

    def _check_first_entry(self) -> None:
        """Warn of a first entry that may be pandas' header, or a Matrix Market size line."""
        head = self._head
        number, line = next(self._file.lines(head.first_line), (0, ""))
        cells = fields.split_line(line, head.delimiter) or []
        sizes = [*(str(side - 1 + self._base) for side in self.shape), str(self.listed - 1)]
        # Too many edge lists begin with `0 1`, and too few come from pandas with blanks.
        edge = len(cells) == 2 and head.delimiter == fields.WHITESPACE
        if number == 1 and is_numbering(cells) and not edge:
            what = "the header that pandas gives to columns without names"
        elif self.listed > 2 and cells == sizes:
            what = "a size line"
        else:
            return
        self._warn(
            f"{quoted(line)} is read as an entry, though it may be {what}. Say which with "
            "header=True (--header) or header=False (--no-header)."
        )

    def _check_names(self) -> None:
        """Warn of a guessed encoding, of lookalikes, and of comments that were read as names."""
        if self._guessed_encoding:
            self._warn(GUESSED_ENCODING)
        for labels in set(self.labels) if self._names != OWN_NAMES else ():
            if labels and (name := lookalike(labels.arrow)) is not None:
                self._warn(
                    f"several names look like {quoted(name)}, and differ only in blanks around "
                    "them or in their Unicode form. They are kept apart: spell them alike if "
                    "they are one."
                )
        found = self._remark
        first = self.labels[self._chosen.index(0)] if 0 in self._chosen[:2] else None
        if first and first.arrow.type != pa.int64():
            marked = pc.match_substring_regex(first.arrow, r"^[#%]+[0-9]+$")
            plain = pc.ascii_is_decimal(first.arrow).true_count
            if 0 < marked.true_count == first.length - plain < first.length:
                found = found or first.arrow.filter(marked)[0].as_py()
        if found:
            self._warn(
                f"{quoted(found)} fits the table, so its line is read as an entry. If it is a "
                "comment, remove it."
            )

    def details(self) -> dict[str, Any]:
        given = {"decimal": self._decimal} if self._decimal else {}
        head = {"delimiter": self._head.delimiter, "first_line": self._head.first_line}
        return super().details() | head | given

    def _error(self, place: Any, cause: str) -> InputError:
        return self._file.error(place, cause)

    def _tables(self) -> Iterator[tuple[list[Any], Any]]:
        head = self._head
        if not head.width:
            return
        wanted = [*(fields.NAME if x else fields.INDEX for x in self._named), self._value_kind]
        kinds = dict(zip(self._chosen, wanted, strict=False))
        numeric = ", ".join(str(at) for at, kind in kinds.items() if kind != fields.NAME)
        expected = (
            f"the table has {head.width} columns"
            + (f", of which {numeric} (from 0) must hold numbers" if numeric else "")
            + ". Correct the line, or see the options columns=, header= and delimiter= (--columns, "
            '--header, --delimiter). If it is a dense matrix, pass format="dense" (--format dense).'
        )
        layout = fields.LineFormat(head.delimiter, head.width, kinds, self._decimal, expected)
        if not any(self._named):
            layout = dataclasses.replace(layout, for_indices=USE_LABELS)
            chunks = self._file.chunks(head.first_line)
            yield from map(fields.TableParser(self._file, layout).parse, chunks)
            return
        parser = NameParser(self._file, layout, head.padded)
        ours = set(OWN_NAMES) <= set(head.names or ())
        for columns, places in parser.tables(head.first_line):
            yield [unescaped(c) if ours and isinstance(c, pa.Array) else c for c in columns], places
        self._remark, self._guessed_encoding = parser.remark, parser.guessed_encoding
