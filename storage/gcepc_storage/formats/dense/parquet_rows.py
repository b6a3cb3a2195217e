"""Parquet files that workers read in place, with a row of the matrix in each of their rows."""

from __future__ import annotations

import abc
import bisect
import contextlib
import hashlib
import itertools
from collections.abc import Generator, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ...errors import InputError
from ...matrices.matrix import SLAB_BYTES
from ...matrices.windowed import Windowed
from ...memory import blocks
from ...memory.blocks import Block
from ...messages import brief
from ...places.location import Location
from ..files import rewritten
from ..stamp import stamp
from ..tables.parquet_table import ParquetTable, open_parquet

_BATCH_BYTES = 4 * 2**20

_LARGEST_SHARED_GROUP = 256 * 2**20
"""A task decodes a row group from its start. With larger ones, one copy to tiles costs less."""


class RowGroup(NamedTuple):
    file: Location
    number: int
    top: int
    """The row of the file at which it begins."""
    height: int


class _Cursor(NamedTuple):
    """Where a read has stopped inside a row group."""

    row: int
    cols: range
    rest: np.ndarray
    """What was decoded from that row on."""
    batches: Iterator[np.ndarray]


class ParquetRows(Windowed):
    """A subclass calls `_survey`, sets the shape and the dtype, and then calls `_settle`."""

    sparse = False
    location: Location

    @abc.abstractmethod
    def _fields(self, cols: range) -> list[str]:
        """The stored columns that hold these of the matrix."""

    @abc.abstractmethod
    def _decode(self, batch: pa.RecordBatch, cols: range, file: Location, top: int) -> np.ndarray:
        """`top` is the row of the file at which the batch begins."""

    def _survey(self, table: ParquetTable, fields: Sequence[str]) -> Iterator[Any]:
        """Find the row groups. Yields each file that has rows, while it is open."""
        self.location, self._groups = table.location, []
        for location in table.files():
            with open_parquet(location) as file:
                if not file.metadata.num_rows:
                    continue
                if lacking := set(fields) - set(file.schema_arrow.names):
                    raise InputError(
                        f"{location} does not hold the column {brief(min(lacking))}. All parts of "
                        "a table need the same columns."
                    )
                top = 0
                for number in range(file.num_row_groups):
                    if height := file.metadata.row_group(number).num_rows:
                        self._groups.append(RowGroup(location, number, top, height))
                        top += height
                yield file
        if not self._groups:
            raise InputError(f"{self.location} holds no rows.")
        self._tops = [0, *itertools.accumulate(group.height for group in self._groups)]
        self._tallest = max(group.height for group in self._groups)

    def _settle(self, panel_width: int, buffer_bytes: int) -> None:
        """So many columns are decoded together, for which PyArrow holds so many bytes."""
        self._panel_width = panel_width
        self._cursors: list[_Cursor] = []
        self.shared = self._tallest * self.shape[1] * self.dtype.itemsize <= _LARGEST_SHARED_GROUP
        self.read_overhead = buffer_bytes + 8 * _BATCH_BYTES

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_cursors": []}

    def fingerprint(self) -> str:
        facts = stamp(self.location), self.format, self.shape, self._fields(self.whole[1])
        return hashlib.sha256(repr(facts).encode()).hexdigest()

    @property
    def grain(self) -> tuple[int, int]:
        return self._tallest, self._panel_width

    def load(self) -> Block:
        return self.read(*self.whole)

    def pieces(
        self, rows: range, cols: range, limit: int = SLAB_BYTES
    ) -> Iterator[tuple[int, int, Block]]:
        for panel in blocks.steps(cols, self._panel_width):
            yield from super().pieces(rows, panel, limit)

    def tile_pieces(self) -> Generator[tuple[int, int, Block], None, None]:
        yield from self.pieces(*self.whole)

    def read(self, rows: range, cols: range) -> Block:
        out = blocks.allocate((len(rows), len(cols)), self.dtype)
        for panel in blocks.steps(cols, self._panel_width) if rows else ():
            self._fill(out[:, blocks.as_slice(blocks.shift(panel, -cols.start))], rows, panel)
        return out

    def _fill(self, out: np.ndarray, rows: range, cols: range) -> None:
        """Readers go down the rows, so one that stops inside a group leaves its place there."""
        cursor = None
        with contextlib.suppress(IndexError):
            # Taken from the list, so that no other thread can have it too.
            cursor = self._cursors.pop()
        if cursor is None or (cursor.row, cursor.cols) != (rows.start, cols):
            first = bisect.bisect(self._tops, rows.start) - 1
            nothing = np.empty((0, len(cols)), self.dtype)
            batches = _batches(self.replace(_cursors=[]), self._groups[first:], cols)
            cursor = _Cursor(self._tops[first], cols, nothing, batches)
        top, _, block, batches = cursor
        while True:
            if wanted := blocks.overlap(rows, range(top, top + len(block))):
                place, part = (blocks.as_slice(blocks.shift(wanted, -x)) for x in (rows.start, top))
                out[place] = block[part]
            if top + len(block) >= rows.stop:
                break
            top, block = top + len(block), next(batches)
        if self._tops[bisect.bisect_left(self._tops, rows.stop)] != rows.stop:
            self._cursors[:] = [_Cursor(rows.stop, cols, block[rows.stop - top :], batches)]


def _batches(matrix: ParquetRows, groups: Sequence[RowGroup], cols: range) -> Iterator[np.ndarray]:
    """`matrix` must not hold this generator, or its file would stay open until a collection."""
    width = max(len(cols), matrix._panel_width)
    height = max(1, _BATCH_BYTES // (width * matrix.dtype.itemsize))
    for location, its_groups in itertools.groupby(groups, key=lambda group: group.file):
        with open_parquet(location) as file:
            for _, number, top, rows in its_groups:
                if (
                    number >= file.num_row_groups
                    or file.metadata.row_group(number).num_rows != rows
                ):
                    raise rewritten(location)
                fields = matrix._fields(cols)
                for batch in file.iter_batches(height, [number], fields, use_threads=False):
                    yield matrix._decode(batch, cols, location, top)
                    top += batch.num_rows
