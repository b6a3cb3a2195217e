"""The .npz files of `scipy.sparse.save_npz` and `sparse.save_npz`. Nothing is ever unpickled."""

from __future__ import annotations

import contextlib
import math
import zipfile
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from ...errors import InputError, damaged
from ...matrices import sorting
from ...matrices.ranking import RANKING_NOTE, Ranking
from ...memory import blocks
from ...memory.blocks import sparse_dtype
from ...memory.entries import Entries
from ...messages import brief, some_of
from ...places.location import Location
from ..files import naming_damage, open_random, rewritten
from ..probe import Probe
from ..sequential import MAX_ENTRIES, Sequential
from .npy import read_header

_LARGEST_NOTE = 1024
"""Bytes in an array that describes the matrix, such as its shape."""


class _Member:
    """The values of an array in the archive, in the order in which they are stored."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.shape, self.fortran_order, self.dtype = read_header(file)
        self.size = math.prod(self.shape)
        if self.dtype.hasobject:
            raise ValueError(f"{file.name} holds pickled objects, which are never loaded")

    def take(self, count: int) -> np.ndarray:
        content = self._file.read(count * self.dtype.itemsize)
        if len(content) != count * self.dtype.itemsize:
            raise ValueError(f"{self._file.name} ends early")
        return np.frombuffer(content, self.dtype)

    def indices(self, count: int) -> np.ndarray:
        if self.dtype.kind not in "iu":
            raise ValueError(f"{self._file.name} holds {self.dtype}, not integers")
        return self.take(count).astype(np.int64)

    def whole(self) -> np.ndarray:
        if self.size * self.dtype.itemsize > _LARGEST_NOTE:
            raise ValueError(f"{self._file.name} is too large")
        return self.take(self.size)

    def steps(self) -> Iterator[range]:
        return blocks.steps(range(self.size), sorting.BATCH_ENTRIES)


class _Archive:
    def __init__(self, file: IO[bytes], stack: contextlib.ExitStack) -> None:
        self._zip, self._stack = stack.enter_context(zipfile.ZipFile(file)), stack
        self.names = [name.removesuffix(".npy") for name in self._zip.namelist()]

    def __getitem__(self, name: str) -> _Member:
        return _Member(self._stack.enter_context(self._zip.open(f"{name}.npy")))


def open_npz(probe: Probe) -> SparseNpz:
    return SparseNpz(probe.location)


class SparseNpz(Sequential):
    sparse = True

    def __init__(self, location: Location) -> None:
        self.location, name = location, str(location)
        with self._opened() as archive:
            names = set(archive.names)
            scipy = "fill_value" not in names
            if not {"data", "shape", "format" if scipy else "fill_value"} <= names:
                raise InputError(
                    f"{location} holds the arrays {some_of(archive.names)}, not a sparse "
                    "matrix. Write it with scipy.sparse.save_npz, or a dense one with numpy.save."
                )
            sides = archive["shape"].whole().astype(object).tolist()
            self.shape, self.vector = blocks.check_shape(sides, name), len(sides) == 1
            self.format = "SciPy .npz" if scipy else "sparse .npz"
            self._layout = self._scipy_layout(archive) if scipy else self._pydata_layout(archive)
            if RANKING_NOTE in names:
                self.ranking = Ranking.from_note(str(archive[RANKING_NOTE].whole()[0]))
            data = archive["data"]
            self.dtype, self.listed = sparse_dtype(data.dtype, name), data.size
        if self.listed > MAX_ENTRIES:
            raise damaged(self.location, f"it claims more than {MAX_ENTRIES:,} entries")
        if scipy and self._layout == "coo":
            self.dtype = blocks.summing_dtype(self.dtype)

    def details(self) -> dict[str, Any]:
        return {"layout": self._layout}

    @contextlib.contextmanager
    def _opened(self) -> Iterator[_Archive]:
        with (
            open_random(self.location) as file,
            naming_damage(self.location, ".npz"),
            contextlib.ExitStack() as stack,
        ):
            yield _Archive(file, stack)

    def _scipy_layout(self, archive: _Archive) -> str:
        label = archive["format"].whole()[0]
        layout = label.decode() if isinstance(label, bytes) else str(label)
        if layout not in ("csr", "csc", "coo", "bsr", "dia"):
            raise damaged(
                self.location, f"its format is {brief(layout)}, which SciPy does not save"
            )
        # A one-dimensional CSR array is one row, and so the CSC form of one column.
        return "csc" if self.vector and layout == "csr" else layout

    def _pydata_layout(self, archive: _Archive) -> str:
        if (fill := archive["fill_value"].whole()[0]) != 0:
            raise InputError(f"{self.location} has the fill value {fill}. Only 0 can be used.")
        if "coords" in archive.names or self.vector:
            return "coo"
        return "csc" if archive["compressed_axes"].whole()[0] else "csr"

    def batches(self) -> Iterator[Entries]:
        now = SparseNpz(self.location)
        if (now.shape, now.dtype, now._layout) != (self.shape, self.dtype, self._layout):
            raise rewritten(self.location)
        read = {"coo": self._coordinates, "dia": self._diagonals}.get(
            self._layout, self._compressed
        )
        with self._opened() as archive:
            for rows, cols, values in read(archive, archive["data"]):
                for found, length in zip((rows, cols), self.shape, strict=True):
                    if len(found) and (found.min() < 0 or found.max() >= length):
                        raise damaged(self.location, f"it has an index outside 0…{length - 1}")
                yield Entries(rows, cols, values.astype(self.dtype, copy=False))

    def _coordinates(self, archive: _Archive, data: _Member) -> Iterator[Entries]:
        sides = 1 if self.vector else 2
        if "coords" in archive.names:
            axes = [archive["coords"] for _ in range(sides)]
            expected: tuple[int, ...] = (sides, data.size)
        else:
            axes = [archive[name] for name in (["indices"] if self.vector else ["row", "col"])]
            expected = (data.size,)
        if any(axis.shape != expected for axis in axes):
            raise damaged(self.location, "it has not as many indices as values")
        interleaved = expected == (2, data.size) and axes[0].fortran_order
        if expected == (2, data.size) and not interleaved:
            for step in data.steps():
                axes[1].take(len(step))
        for step in data.steps():
            if interleaved:
                rows, cols = axes[0].indices(2 * len(step)).reshape(-1, 2).T
            else:
                rows = axes[0].indices(len(step))
                cols = np.zeros_like(rows) if self.vector else axes[1].indices(len(step))
            yield Entries(rows, cols, data.take(len(step)))

    def _compressed(self, archive: _Archive, data: _Member) -> Iterator[Entries]:
        """CSR and CSC, and BSR, whose entries are small dense blocks."""
        height, width = data.shape[1:] if self._layout == "bsr" else (1, 1)
        if data.fortran_order:
            raise InputError(f"{self.location} has blocks in Fortran order. Save it as CSR.")
        indices, indptr = archive["indices"], archive["indptr"]
        lines = self.shape[self._layout == "csc"] // height
        if indptr.size != lines + 1 or indices.size != data.shape[0] or indptr.indices(1)[0]:
            raise damaged(
                self.location, "the lengths of data, indices and indptr do not fit its shape"
            )
        start, area = 0, height * width
        for scan in blocks.steps(range(lines), sorting.BATCH_ENTRIES):
            ends = indptr.indices(len(scan))
            if (np.diff(ends, prepend=start) < 0).any() or ends[-1] > indices.size:
                raise damaged(
                    self.location, "its indptr does not rise from 0 to the number of entries"
                )
            for step in blocks.steps(range(start, ends[-1]), max(1, sorting.BATCH_ENTRIES // area)):
                major = scan.start + np.searchsorted(
                    ends, np.arange(step.start, step.stop), "right"
                )
                minor = indices.indices(len(step))
                if area > 1:
                    down, across = np.divmod(np.arange(area), width)
                    major = (major[:, None] * height + down).reshape(-1)
                    minor = (minor[:, None] * width + across).reshape(-1)
                rows, cols = (minor, major) if self._layout == "csc" else (major, minor)
                yield Entries(rows, cols, data.take(len(step) * area))
            start = int(ends[-1])

    def _diagonals(self, archive: _Archive, data: _Member) -> Iterator[Entries]:
        member = archive["offsets"]
        if len(data.shape) != 2 or member.shape != data.shape[:1]:
            raise damaged(self.location, "it has not as many offsets as diagonals")
        offsets = np.concatenate([[0], *(member.indices(len(s)) for s in member.steps())])[1:]
        order: Any = "F" if data.fortran_order else "C"
        for step in data.steps():
            diagonals, cols = np.unravel_index(np.arange(step.start, step.stop), data.shape, order)
            rows, values = cols - offsets[diagonals], data.take(len(step))
            # As in SciPy, the zeros on a diagonal are padding, not entries.
            kept = (rows >= 0) & (rows < self.shape[0]) & (cols < self.shape[1]) & (values != 0)
            yield Entries(rows, cols, values).take(kept)
