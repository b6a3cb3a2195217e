"""NumPy's .npy files, read in place. Nothing is ever unpickled."""

from __future__ import annotations

import math
import os
from typing import IO, NamedTuple

import numpy as np

from ...errors import DamagedError
from ...memory import blocks
from ...places.location import Location
from ..files import naming_damage, rewritten
from ..probe import Probe
from ..scattered import ScatteredFile
from .chunked import ChunkedArray
from .in_place import DenseInPlace

_SKIP_BYTES = 2**16
"""Reading over a gap of this size costs about as much as seeking past it."""

_READ_BYTES = 4 * 2**20


class Header(NamedTuple):
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype


def read_header(file: IO[bytes]) -> Header:
    """Read a header, and leave the file at the first value."""
    if np.lib.format.read_magic(file) == (1, 0):
        return Header(*np.lib.format.read_array_header_1_0(file))
    return Header(*np.lib.format.read_array_header_2_0(file))


def open_npy(probe: Probe) -> DenseInPlace:
    location = probe.location
    array = _Npy(location)
    matrix = DenseInPlace(array, location, "", "NumPy file")
    if array.size < array.offset + math.prod(array.shape) * array.dtype.itemsize:
        raise DamagedError(
            f"{location} is cut short: its header promises {array.shape} values of "
            f"{array.dtype}, but it has only {array.size:,} bytes. Write it again."
        )
    return matrix


class _Npy(ChunkedArray):
    def __init__(self, location: Location) -> None:
        self.location = location
        self.file = ScatteredFile(location)
        with self.file.opened() as file, naming_damage(location, ".npy"):
            self.shape, self.fortran_order, self.dtype = read_header(file)
            self.offset, self.size = file.tell(), file.seek(0, os.SEEK_END)
        blocks.check_dtype(self.dtype, str(location))
        # A short line is read whole, even if less of it is wanted.
        chunks = [1] * len(self.shape)
        inner = 0 if self.fortran_order else 1
        if len(self.shape) == 2 and self.shape[inner] * self.dtype.itemsize <= _SKIP_BYTES:
            chunks[inner] = max(1, self.shape[inner])
        self.chunks = tuple(chunks)

    def forget(self) -> None:
        super().forget()
        self.file.forget()

    @property
    def passing_bytes(self) -> int:
        # A request, and the bytes of the file from which it is cut.
        return 2 * self.request_bytes + self.file.kept_bytes

    def fetch(self, window: tuple[slice, ...]) -> np.ndarray:
        spans = [range(part.start, part.stop) for part in window]
        if len(spans) == 1:
            return self._read(range(1), spans[0], self.shape[0])
        if self.fortran_order:
            return self._read(spans[1], spans[0], self.shape[0]).T
        return self._read(spans[0], spans[1], self.shape[1])

    def _read(self, lines: range, part: range, length: int) -> np.ndarray:
        """`part` of each of `lines`, which have `length` values and lie end to end."""
        out, item = np.empty((len(lines), len(part)), self.dtype), self.dtype.itemsize
        close = (length - len(part)) * item <= _SKIP_BYTES
        with self.file.opened() as file, naming_damage(self.location, ".npy"):
            known = self.shape, self.fortran_order, self.dtype
            if read_header(file) != known or file.tell() != self.offset:
                raise rewritten(self.location)
            for run in blocks.steps(lines, max(1, _READ_BYTES // (length * item)) if close else 1):
                file.seek(self.offset + (run.start * length + part.start) * item)
                content = file.read(((len(run) - 1) * length + len(part)) * item)
                out[run.start - lines.start : run.stop - lines.start] = np.ndarray(
                    (len(run), len(part)), self.dtype, content, strides=(length * item, item)
                )
        return out
