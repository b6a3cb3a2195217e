"""An external sort, from entries in any order to CSR blocks from the top row down.

Entries are dealt to files by ranges of rows. A file that is too large to sort in memory is dealt
again, by finer ranges of rows, and by ranges of columns once it holds a single row.
"""

from __future__ import annotations

import contextlib
import itertools
import os
import tempfile
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import numpy as np

from ..memory import blocks
from ..memory.blocks import Block
from ..memory.csr import from_entries
from ..memory.entries import Entries, joined
from ..places.leftovers import temporary_folder
from ..places.location import Location

BATCH_ENTRIES = 2**19
"""How many entries are dealt, or joined from small files, at a time."""

SORT_ENTRIES = 2**21
"""The most entries that are sorted in memory."""

_FILE_BITS = 8
"""Entries are dealt to at most 256 files, since NumPy sorts one-byte keys in one pass."""

_LONGEST_GAP = 2**14
"""Beyond so many empty rows, starting a new tile takes less room than their offsets."""

_TALLEST_BLOCK = 2**21

T = TypeVar("T")


def regrouped(batches: Iterable[Entries], dtype: np.dtype, size: int) -> Iterator[Entries]:
    """The same entries, in batches of which all but the last hold at least `size`."""
    held: list[Entries] = []
    count = 0
    for batch in batches:
        held.append(batch)
        count += len(batch.rows)
        if count >= size:
            yield joined(held, dtype)
            held, count = [], 0
    if count:
        yield joined(held, dtype)


def sorted_blocks(
    batches: Iterable[Entries], shape: tuple[int, int], dtype: np.dtype, name: str
) -> Generator[tuple[int, int, Block], None, None]:
    """Blocks at (first row, first column), in row-major order, with duplicates summed.

    Long runs of empty rows are left out. A block spans all columns, unless it is a part of one
    very long row. Close the iterator to remove its temporary files at once.
    """
    spill = Location(tempfile.gettempdir())
    with (
        spill.naming_errors("sort in the temporary folder (TMPDIR)"),
        contextlib.ExitStack() as stack,
    ):
        folder = temporary_folder()
        stack.callback(Location(folder).remove)
        sorter = _Sorter(folder, shape, dtype, name)
        with _ahead(iter(batches)) as parsed:
            files = sorter.deal(parsed, "row", range(shape[0]))
        with _ahead(sorter.collect(files, range(shape[1]))) as pieces:
            yield from pieces


@contextlib.contextmanager
def _ahead(items: Iterator[T]) -> Iterator[Iterator[T]]:
    """The items, each made in another thread while the one before it is used."""

    def fetch() -> Iterator[T]:
        coming = pool.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = pool.submit(next, items, None)
            yield item

    try:
        with ThreadPoolExecutor(1, "gcepc-sort") as pool:
            yield fetch()
    finally:
        if close := getattr(items, "close", None):
            close()


class _File(NamedTuple):
    path: str
    entries: int
    axis: str
    span: range


class _Sorter:
    def __init__(self, folder: str, shape: tuple[int, int], dtype: np.dtype, name: str) -> None:
        self._shape, self._dtype, self._name = shape, dtype, name
        self._paths = (os.path.join(folder, str(number)) for number in itertools.count())
        index = blocks.index_dtype(*shape)
        self._record = np.dtype([("row", index), ("col", index), ("value", dtype)])
        self._reached = 0

    def deal(self, batches: Iterable[Entries], axis: str, span: range) -> list[_File]:
        """Write entries to files by their place in `span`, which is along `axis`."""
        shift = max(0, (len(span) - 1).bit_length() - _FILE_BITS)
        spans = list(blocks.steps(span, 1 << shift))
        paths = [next(self._paths) for _ in spans]
        totals = np.zeros(len(spans), np.int64)
        for batch in regrouped(batches, self._dtype, BATCH_ENTRIES):
            records = np.empty(len(batch.rows), self._record)
            records["row"], records["col"], records["value"] = batch
            keys = ((records[axis] - span.start) >> shift).astype(np.uint8)
            records = records.take(np.argsort(keys, kind="stable"))
            counts = np.bincount(keys, minlength=len(spans))
            totals += counts
            for path, part in zip(paths, np.split(records, np.cumsum(counts)[:-1]), strict=True):
                if len(part):
                    with open(path, "ab") as file:
                        file.write(part.view(np.uint8).data)
        found = zip(paths, totals.tolist(), spans, strict=True)
        return [_File(path, count, axis, part) for path, count, part in found if count]

    def collect(self, files: list[_File], cols: range) -> Iterator[tuple[int, int, Block]]:
        """The blocks of dealt files, whose entries lie in `cols`."""
        for group in blocks.cut_by_weight(np.array([f.entries for f in files]), BATCH_ENTRIES):
            first, last = files[group[0]], files[group[-1]]
            if first.axis == "col":
                cols = range(first.span.start, last.span.stop)
            batches = (batch for at in group for batch in self._drain(files[at]))
            if first.entries <= SORT_ENTRIES:
                yield from self._blocks(joined(batches, self._dtype), cols)
            elif len(first.span) > 1:
                yield from self.collect(self.deal(batches, first.axis, first.span), cols)
            elif first.axis == "row":
                yield from self.collect(self.deal(batches, "col", cols), cols)
            else:
                yield from self._blocks(self._summed(batches), cols)

    def _drain(self, file: _File) -> Iterator[Entries]:
        with open(file.path, "rb") as stream:
            while content := stream.read(BATCH_ENTRIES * self._record.itemsize):
                records = np.frombuffer(content, self._record)
                yield Entries(records["row"], records["col"], records["value"])
        os.unlink(file.path)

    def _summed(self, batches: Iterable[Entries]) -> Entries:
        """One entry, from entries that all lie at the same place."""
        total = joined([], self._dtype)
        for batch in batches:
            values = np.concatenate([total.values, batch.values])
            origin = np.zeros(len(values), np.int32)
            value = from_entries(origin, origin, values, (1, 1), self._name).data
            total = Entries(batch.rows[:1], batch.cols[:1], value)
        return total

    def _blocks(self, entries: Entries, cols: range) -> Iterator[tuple[int, int, Block]]:
        for part in _compact_parts(entries):
            top, bottom = int(part.rows.min()), int(part.rows.max()) + 1
            if len(cols) == self._shape[1] and top - self._reached <= _LONGEST_GAP:
                # A block that starts where the last one ended can share its tile.
                top = self._reached
            self._reached = bottom
            at, shape = (part.rows - top, part.cols - cols.start), (bottom - top, len(cols))
            yield top, cols.start, from_entries(*at, part.values, shape, self._name)


def _compact_parts(entries: Entries) -> Iterator[Entries]:
    """The entries by ranges of rows that are neither very tall nor nearly empty."""
    height = int(entries.rows.max()) - int(entries.rows.min())
    if height <= min(_TALLEST_BLOCK, 4 * len(entries.rows) + _LONGEST_GAP):
        yield entries
        return
    entries = entries.take(np.argsort(entries.rows, kind="stable"))
    cuts = (np.diff(entries.rows) > _LONGEST_GAP) | (np.diff(entries.rows // _TALLEST_BLOCK) > 0)
    for start, stop in itertools.pairwise([0, *(np.flatnonzero(cuts) + 1), len(entries.rows)]):
        yield entries.take(slice(start, stop))
