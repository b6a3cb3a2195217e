"""The numbers in the cells of a dense table."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..digits import EXACT_UP_TO
from ..tables import fields
from ..tables.cells import Cells
from ..tables.lines import TextFile, plain
from .signs import NOT_AVAILABLE

_NOT_AVAILABLE = pa.array(sorted(NOT_AVAILABLE))
_MAY_BEGIN_A_GAP = np.isin(np.arange(256), [ord(word[0]) for word in NOT_AVAILABLE if word])
_IN_AN_INTEGER = b"0123456789-\0"
_SURE_TO_FIT = 18
"""The digits of which any number fits int64."""

_TRIAL = 1000
"""PyArrow is slow to refuse many texts, so it is tried on a few first."""


@dataclasses.dataclass
class _Lines:
    """The line of each of some cells."""

    cells: Cells
    places: np.ndarray

    def __getitem__(self, at: int) -> int:
        return self.cells.lines[self.places[at] // self.cells.ends.shape[1]]


class NumberReader:
    """Converts the columns `wanted`, for one pass. Several threads may use it."""

    def __init__(self, file: TextFile, line: fields.LineFormat, wanted: Sequence[int]) -> None:
        self._wanted = np.asarray(wanted)
        self._is_wanted = np.isin(np.arange(line.width), wanted)
        # To the parser, all cells are one column, so they have one decimal mark.
        self._parsers = {
            kind: fields.TableParser(file, dataclasses.replace(line, kinds={0: kind}))
            for kind in (fields.NUMBER, fields.REAL)
        }
        self._has_points = line.decimal == "." or (not line.decimal and line.delimiter != ";")

    def plainly_integers(self, cells: Cells) -> bool:
        """Whether the bytes alone show it, which is much faster than converting them."""
        others = np.flatnonzero(~self._is_wanted).tolist()
        if len(others) > len(self._wanted):
            return False
        names = b"".join(cells.column(at).buffers()[2].to_pybytes() for at in others)
        strays = len(cells.content.tobytes().translate(None, _IN_AN_INTEGER))
        if strays != len(names.translate(None, _IN_AN_INTEGER)):
            return False
        ends = cells.ends.reshape(-1)
        lengths = ends - 1
        lengths[1:] -= ends[:-1]
        lengths[:1] += 1
        wanted = self._chosen(lengths.reshape(cells.ends.shape))
        return bool(wanted.min(initial=1) > 0 and wanted.max(initial=0) <= _SURE_TO_FIT)

    def numbers(self, cells: Cells, real: bool) -> np.ndarray:
        """Unless they are known to be `real`, integers if all are written so, or complex."""
        offsets, content = cells.joined()
        present = np.tile(self._is_wanted, len(cells.lines))
        present &= offsets[1:] > offsets[:-1]
        texts = _array(offsets, content)
        if real and content:
            first_bytes = np.frombuffer(content, np.uint8).take(offsets[:-1], mode="clip")
            suspects = np.flatnonzero(_MAY_BEGIN_A_GAP[first_bytes] & present)
            present[suspects[fields.flags(pc.is_in(texts.take(suspects), _NOT_AVAILABLE))]] = False
        values = self._as_written(_array(offsets, content, present), cells, real)
        if values is None:
            values, present = self._tidied(texts, cells, present, real)
        table, present = (self._chosen(x.reshape(cells.ends.shape)) for x in (values, present))
        return table if present.all() else np.where(present, table, np.nan)

    def _chosen(self, table: np.ndarray) -> np.ndarray:
        first, count = self._wanted[0], len(self._wanted)
        in_a_run = np.array_equal(self._wanted, np.arange(first, first + count))
        return table[:, first : first + count] if in_a_run else table[:, self._wanted]

    def _as_written(self, texts: pa.Array, cells: Cells, real: bool) -> np.ndarray | None:
        """None unless PyArrow takes the texts as they are, and rightly. A null gives any number."""
        if not (self._has_points if real else self.plainly_integers(cells)) or not len(texts):
            return None
        kind = pa.float64() if real else pa.int64()
        try:
            texts[:_TRIAL].cast(kind)
            converted = texts.cast(kind)
        except pa.ArrowInvalid:
            return None
        values = np.frombuffer(converted.buffers()[1], np.float64 if real else np.int64, len(texts))
        # It reads a number that is too large as infinity.
        return None if real and np.isinf(values).any() else values

    def _tidied(
        self, texts: pa.Array, cells: Cells, present: np.ndarray, real: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values, and where there are any."""
        places = np.flatnonzero(present)
        texts = texts.take(places)
        if pc.string_is_ascii(texts).false_count:
            texts = pa.array(map(plain, texts.to_pylist()), pa.string())
        texts = pc.ascii_trim(texts, ' \t"')
        known = ~fields.flags(pc.is_in(texts, _NOT_AVAILABLE))
        places, parser = places[known], self._parsers[fields.REAL if real else fields.NUMBER]
        found = parser.convert(0, texts.filter(known), _Lines(cells, places))
        values, present = np.zeros(len(present), found.dtype), np.zeros_like(present)
        values[places], present[places] = found, True
        return values, present

    def rounded_columns(self, cells: Cells, values: np.ndarray) -> list[int]:
        """Those of the real `values` in which an integer that is written out has lost digits."""
        rounded = []
        for column in np.flatnonzero((np.abs(values) >= EXACT_UP_TO).any(axis=0)).tolist():
            texts = pc.ascii_trim(cells.column(self._wanted[column]), ' \t"+-')
            digits = texts.filter(pc.ascii_is_decimal(texts)).to_pylist()
            if any(int(text) != float(text) for text in digits):
                rounded.append(column)
        return rounded


def _array(offsets: np.ndarray, content: bytes, valid: np.ndarray | None = None) -> pa.Array:
    bitmap = None if valid is None else pa.py_buffer(np.packbits(valid, bitorder="little"))
    buffers = [bitmap, pa.py_buffer(offsets), pa.py_buffer(content)]
    return pa.Array.from_buffers(pa.string(), len(offsets) - 1, buffers)
