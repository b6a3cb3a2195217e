"""Dask arrays, whose chunks are written as tiles where they are computed."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import dask
import dask.array as da
import numpy as np
import scipy.sparse as sp
from dask.delayed import Delayed

from ... import blocks
from ...blocks import Block, sparse_dtype
from ...errors import InputError, InputTypeError
from ...in_memory import in_memory, is_sparse
from ...matrix import Matrix
from ...profile import Profile
from ...store.copying import cut_to_tile_width, write_pieces, write_tiles
from ...store.folder import TileFolder
from ...store.stored_matrix import StoredMatrix
from ...store.tile import Tile
from ...to_dask import dask_chunk
from ...windowed import Windowed
from ..files import not_visible

_NAME = "The Dask array"
_PROFILES_PER_MERGE = 32

Written = tuple[list[Tile], Profile, str]
"""What a task returns for its chunk: the tiles, their profile, and a digest of their content."""


class DaskSource(Matrix):
    """A Dask array with dense, SciPy or `sparse` chunks. Only `load` gathers them."""

    format = "Dask array"

    def __init__(self, array: da.Array) -> None:
        if any(math.isnan(side) for side in array.shape):
            raise InputError(f"{_NAME} has chunks of unknown size. Call compute_chunk_sizes().")
        self.shape, self.vector = blocks.check_shape(array.shape, _NAME), array.ndim == 1
        self.sparse = is_sparse(array._meta)
        self.dtype = (sparse_dtype if self.sparse else blocks.check_dtype)(array.dtype, _NAME)
        self._array = array

    def fingerprint(self) -> None:
        return None

    def details(self) -> dict[str, Any]:
        return {"chunks": self._array.npartitions}

    def _tasks(self, function: Any, *arguments: Any) -> list[list[Delayed]]:
        """`function(*arguments, place, chunk)` for each chunk, by rows of chunks."""
        bands, panels = (
            blocks.spans([0, *itertools.accumulate(sizes)])
            for sizes in (*self._array.chunks, (1,))[:2]
        )
        chunks = self._array.to_delayed().reshape(len(bands), len(panels))

        def task(chunk: Delayed, rows: range, cols: range) -> Delayed:
            place = _Place(rows, cols, self.shape, self.dtype, self.sparse)
            # Bound beforehand, so that Dask does not take the arguments apart.
            bound = functools.partial(function, *arguments, place)
            return dask.delayed(bound, pure=False)(chunk)

        return [
            [task(chunks[i, j], rows, cols) for j, cols in enumerate(panels)]
            for i, rows in enumerate(bands)
        ]

    def tile_tasks(self, folder: TileFolder) -> list[Delayed]:
        """One task for each chunk. Each may be run again, and returns a `Written`."""
        return list(itertools.chain.from_iterable(self._tasks(_write_chunk, folder)))

    def assemble(self, folder: TileFolder, results: Iterable[Written]) -> StoredMatrix:
        """The matrix, from one result of each of `tile_tasks`, in any order."""
        tiles, digests, profile = [], [], Profile.empty(self.shape)
        for written, part, digest in results:
            tiles += written
            profile.merge(part)
            digests.append(digest)
        if not self.vector:
            # Rows that cross several chunks were seen in pieces, each with a part of the count.
            profile.rows.squares *= self._array.numblocks[1]
        matrix = _Staged(folder.location, self.shape, self.dtype, self.sparse, tiles, profile)
        matrix.digest = hashlib.sha256(repr((self.shape, sorted(digests))).encode()).hexdigest()
        return matrix

    def measure(self) -> Profile:
        parts = list(itertools.chain.from_iterable(self._tasks(_measure_chunk)))
        while len(parts) > 1:
            groups = blocks.steps(range(len(parts)), _PROFILES_PER_MERGE)
            parts = [dask.delayed(_merged)(parts[blocks.as_slice(group)]) for group in groups]
        profile: Profile = parts[0].compute()
        return profile

    def load(self) -> Block:
        (grid,) = dask.compute(self._tasks(_load_chunk))
        if not self.sparse:
            return np.block(grid)
        return sp.vstack([sp.hstack(band, format="csr") for band in grid], format="csr")

    def to_dask(self) -> da.Array:
        meta = dask_chunk(blocks.zeros((0, 0), self.dtype, self.sparse))
        heights, widths = (*self._array.chunks, (1,))[:2]
        grid = [
            [
                da.from_delayed(dask.delayed(dask_chunk)(task), (height, width), meta=meta)
                for task, width in zip(band, widths, strict=True)
            ]
            for band, height in zip(self._tasks(_load_chunk), heights, strict=True)
        ]
        return da.block(grid)


@write_tiles.register
def _write_on_workers(source: DaskSource, folder: TileFolder, client: Any = None) -> StoredMatrix:
    return source.assemble(folder, dask.compute(*source.tile_tasks(folder), scheduler=client))


class _Staged(StoredMatrix):
    """Tiles whose names differ from run to run, while the array that they hold does not."""

    digest: str

    def fingerprint(self) -> str:
        return self.digest


@dataclasses.dataclass(frozen=True)
class _Place:
    """Where a chunk lies, and what the array declares that it holds."""

    rows: range
    cols: range
    shape: tuple[int, int]
    dtype: np.dtype
    sparse: bool

    def open(self, chunk: Any) -> Windowed:
        name = f"The Dask array's chunk at ({self.rows.start}, {self.cols.start})"
        if is_sparse(chunk) and not self.sparse:
            raise InputTypeError(
                f"{name} is sparse, but the array declares dense chunks. Build it with "
                "meta=scipy.sparse.csr_matrix((0, 0), dtype=…)."
            )
        matrix = in_memory(chunk if is_sparse(chunk) else np.asanyarray(chunk), name)
        if matrix.shape != (len(self.rows), len(self.cols)):
            declared = len(self.rows), len(self.cols)
            raise InputError(f"{name} has the shape {matrix.shape}, not the declared {declared}.")
        return matrix

    def conform(self, block: Block) -> Block:
        """A part of the chunk in the declared dtype and layout, which must change no value."""
        if block.dtype != self.dtype:
            found = blocks.values(block)
            kind = np.can_cast(block.dtype, self.dtype, "same_kind") or found.dtype.kind in "iu"
            if not (kind and np.array_equal(blocks.cast(found, self.dtype), found, equal_nan=True)):
                raise InputTypeError(
                    f"{_NAME} declares {self.dtype}, but has values or sums of duplicates that "
                    f"need {block.dtype}. Declare that dtype, or convert the chunks to it."
                )
            block = blocks.cast(block, self.dtype)
        return sp.csr_array(block) if self.sparse and not sp.issparse(block) else block

    def pieces(self, matrix: Windowed) -> Iterator[tuple[int, int, Block]]:
        for row, col, block in matrix.pieces(*matrix.whole):
            yield row + self.rows.start, col + self.cols.start, self.conform(block)


def _write_chunk(folder: TileFolder, place: _Place, chunk: Any) -> Written:
    if folder.root and not folder.root.exists():
        raise not_visible(folder.root)
    matrix, profile = place.open(chunk), Profile.empty(place.shape)
    pieces = place.pieces(matrix) if place.sparse else cut_to_tile_width(place.pieces(matrix))
    like = StoredMatrix(folder.location, place.shape, place.dtype, place.sparse, [])
    tiles = write_pieces(pieces, folder, like, profile)
    return tiles, profile, f"{place.rows.start}-{place.cols.start}-{matrix.fingerprint()}"


def _measure_chunk(place: _Place, chunk: Any) -> Profile:
    profile = Profile.empty(place.shape)
    for row, col, block in place.pieces(place.open(chunk)):
        profile.add_block(block, row, col)
    return profile


def _merged(parts: list[Profile]) -> Profile:
    profile = Profile.empty(parts[0].shape)
    for part in parts:
        profile.merge(part)
    return profile


def _load_chunk(place: _Place, chunk: Any) -> Block:
    return place.conform(place.open(chunk).load())
