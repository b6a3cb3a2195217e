"""Reading windows of another tool's array, whose chunks are decoded whole."""

from __future__ import annotations

import abc
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from ...memory import blocks
from ...places.location import Location
from .packing import Packing

Window = Sequence[range]

_REQUEST_BYTES = 8 * 2**20
"""How much is decoded at once, unless one chunk is larger."""

_BAND_BYTES = 64 * 2**20
"""The largest row of chunks that is kept for the next read, unless one chunk is larger."""

_SMALL_BAND_BYTES = 2**19
"""One this small is not worth a request of its own, and comes with the rows above it."""


class ChunkedArray(abc.ABC):
    """A vector or matrix in chunks that are decoded whole. It pickles without handles or data.

    Readers go down the rows, so the row of chunks in which a read ends is kept for the next.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]
    """(1, …) where any part can be read on its own."""
    packing: Packing | None = None
    """How the stored values, which are what `read` gives, stand for the true ones."""
    slow_to_reach = False
    """Whether each task would wait for many requests before its first value."""
    slow_to_decode = False
    """Whether it is compressed in a way that takes longer to undo than the arithmetic."""
    _band: tuple[range, range, np.ndarray] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in self.__dict__.items() if not k.startswith("_")}

    def forget(self) -> None:
        """Drop what is kept of the files, since they may have been rewritten."""
        for name in [name for name in list(self.__dict__) if name.startswith("_")]:
            self.__dict__.pop(name, None)

    def check(self) -> None:  # noqa: B027
        """Raise if the header is no longer what it was. A fetch does so too."""

    @abc.abstractmethod
    def fetch(self, window: tuple[slice, ...]) -> np.ndarray:
        """Read a window that is not empty."""

    def fetch_into(self, window: tuple[slice, ...], out: np.ndarray) -> None:
        out[...] = self.fetch(window)

    def unlisted_files(self) -> Iterable[Location]:
        """The files that it is read from, and that a listing of its own place would not show."""
        return []

    def absent_chunks(self) -> Iterable[range]:
        """The parts of a vector that are not stored, and read as a fill value."""
        return []

    @property
    def grain(self) -> tuple[int, int]:
        sides = [max(1, min(pair)) for pair in zip(self.chunks, self.shape, strict=True)]
        return sides[0], math.prod(sides[1:])

    @property
    def chunk_bytes(self) -> int:
        return math.prod(self.chunks) * self.dtype.itemsize

    @property
    def request_bytes(self) -> int:
        """The most that is fetched at once."""
        whole = math.prod(self.shape) * self.dtype.itemsize
        return max(self.chunk_bytes, min(_REQUEST_BYTES, whole))

    @property
    def widest_band(self) -> int:
        """The most columns of which a row of chunks is kept."""
        return self.grain[1] * max(1, _BAND_BYTES // self.chunk_bytes)

    @property
    def kept_bytes(self) -> int:
        """What stays in memory from one read to the next."""
        height, width = self.grain[0], (*self.shape, 1)[1]
        return height * min(width, self.widest_band) * self.dtype.itemsize * (height > 1)

    @property
    def passing_bytes(self) -> int:
        """What a read needs only while it runs: a request encoded, decoded and put together."""
        return 3 * self.request_bytes

    def __getitem__(self, span: slice) -> np.ndarray:
        return self.read(range(*span.indices(self.shape[0])), range(1)).reshape(-1)

    def read(self, rows: range, cols: range) -> np.ndarray:
        """A window, as a new two-dimensional array in native byte order."""
        dtype, height = self.dtype.newbyteorder("="), self.grain[0]
        if not (rows and cols):
            return np.zeros((len(rows), len(cols)), dtype)
        last = (rows.stop - 1) // height * height
        tail = range(last, min(last + height, self.shape[0]))
        is_small = len(tail) * len(cols) * dtype.itemsize <= _SMALL_BAND_BYTES
        if is_small and rows.start < tail.start and rows.stop < tail.stop:
            longer = range(rows.start, tail.stop)
            out = self.read(longer, cols)
            self._band = tail, cols, out[within(tail, longer)].copy()
            return out[: len(rows)]
        top, out = rows.start, blocks.allocate((len(rows), len(cols)), dtype)
        # Threads may replace the band at any time, but never change one.
        band = self._band
        if band and top in band[0] and blocks.overlap(band[1], cols) == cols:
            held = blocks.overlap(band[0], rows)
            out[: len(held)] = band[2][within(held, band[0]), within(cols, band[1])]
            top = held.stop
        keeps = top < rows.stop < tail.stop and len(cols) <= self.widest_band
        rest = range(top, max(top, tail.start) if keeps else rows.stop)
        # In the order of the file, so that a remote one is read ahead.
        self._fill(out[within(rest, rows)], rest, cols)
        if keeps:
            self._band = band = None
            kept = np.empty((len(tail), len(cols)), out.dtype)
            self._fill(kept, tail, cols)
            self._band = tail, cols, kept
            held = range(rest.stop, rows.stop)
            out[within(held, rows)] = kept[within(held, tail)]
        return out

    def _fill(self, out: np.ndarray, rows: range, cols: range) -> None:
        height, width = self.grain
        chunks = max(1, _REQUEST_BYTES // self.chunk_bytes)
        across = min(chunks, -(-len(cols) // width))
        panels = (
            [cols]
            if len(cols) <= across * width < chunks * width
            else aligned(cols, across * width)
        )
        for down, panel in itertools.product(aligned(rows, chunks // across * height), panels):
            window = (blocks.as_slice(down), blocks.as_slice(panel))[: len(self.shape)]
            part = out[within(down, rows), within(panel, cols)]
            self.fetch_into(window, part if len(self.shape) == 2 else part[:, 0])


def overhead(arrays: Sequence[ChunkedArray]) -> int:
    """Bytes beside the results, for arrays that are read one after the other."""
    return sum(a.kept_bytes for a in arrays) + max(a.passing_bytes for a in arrays)


def within(part: range, whole: range) -> slice:
    return blocks.as_slice(blocks.shift(part, -whole.start))


def cells(window: Window, sides: tuple[int, ...]) -> Iterator[tuple[tuple[int, ...], Window]]:
    """The cells of a grid that a window touches, and the part of the window in each."""
    for part in itertools.product(*map(aligned, window, sides)):
        yield tuple(span.start // side for span, side in zip(part, sides, strict=True)), part


def in_cell(part: Window, sides: tuple[int, ...]) -> tuple[slice, ...]:
    """A part that `cells` gave, from the corner of its cell."""
    pairs = zip(part, sides, strict=True)
    return tuple(slice(span.start % side, span.start % side + len(span)) for span, side in pairs)


def aligned(span: range, size: int) -> Iterator[range]:
    """`span`, cut at the multiples of `size`."""
    for piece in blocks.steps(range(span.start // size * size, span.stop), size):
        if part := blocks.overlap(piece, span):
            yield part
