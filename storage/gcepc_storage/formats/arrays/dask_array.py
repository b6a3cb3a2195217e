"""Dask arrays, whose chunks are written as tiles where they are computed."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import itertools
import math
import uuid
from collections.abc import Iterable, Iterator
from typing import Any

import dask
import dask.array as da
import numpy as np
import scipy.sparse as sp
from dask.core import flatten
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from ...errors import InputError, InputTypeError
from ...matrices.in_memory import in_memory, is_sparse
from ...matrices.matrix import Matrix
from ...matrices.profile import Profile
from ...matrices.to_dask import dask_chunk, from_graph
from ...matrices.windowed import Windowed
from ...memory import blocks
from ...memory.blocks import Block, sparse_dtype
from ...memory.entries import Entries, block_entries
from ...store.copying import cut_to_tile_width, write_pieces, write_tiles
from ...store.folder import TileFolder
from ...store.stored_matrix import StoredMatrix
from ...store.tile import Tile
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
        # Under query planning, an array's chunks and keys are final only once it is optimised.
        self._array: da.Array = array.optimize() if hasattr(array, "optimize") else array

    def fingerprint(self) -> None:
        return None

    def details(self) -> dict[str, Any]:
        return {"chunks": math.prod(self._array.numblocks)}

    def _grid(self) -> tuple[list[range], list[range]]:
        """The rows of each band of chunks, and the columns of each panel."""
        down, across = ([0, *itertools.accumulate(x)] for x in (*self._array.chunks, (1,))[:2])
        return blocks.spans(down), blocks.spans(across)

    def _tasks(self, function: Any, *arguments: Any) -> list[list[Delayed]]:
        """`function(*arguments, place, chunk)` for each chunk, by rows of chunks."""
        bands, panels = self._grid()
        chunks = _delayed_chunks(self._array)

        def task(chunk: Delayed, rows: range, cols: range) -> Delayed:
            place = _Place(rows, cols, self.shape, self.dtype, self.sparse)
            # Bound beforehand, so that Dask does not take the arguments apart.
            bound = functools.partial(function, *arguments, place)
            return dask.delayed(bound, pure=False)(chunk)

        return [
            [task(chunks[i * len(panels) + j], rows, cols) for j, cols in enumerate(panels)]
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

    def entry_batches(self) -> Iterator[Entries]:
        bands, panels = self._grid()
        for rows, tasks in zip(bands, self._tasks(_load_chunk), strict=True):
            for cols, task in zip(panels, tasks, strict=True):
                yield block_entries(rows.start, cols.start, task.compute())

    def to_dask(self) -> da.Array:
        grid = self._tasks(_load_chunk)
        name, graph = f"conform-{uuid.uuid4().hex}", merged_graph(itertools.chain(*grid))
        for i, band in enumerate(grid):
            for j, task in enumerate(band):
                graph[name, i, j] = Task((name, i, j), dask_chunk, TaskRef(task.key))
        return from_graph(graph, name, *self._grid(), self.dtype, self.sparse)


def _delayed_chunks(array: da.Array) -> list[Delayed]:
    """Row by row."""
    if hasattr(array, "to_delayed"):
        return list(array.to_delayed().flat)
    # An array under query planning has only the protocol that all of Dask's collections share.
    layer = f"chunks-{array.name}"
    graph = HighLevelGraph.from_collections(layer, dict(array.__dask_graph__()))
    return [Delayed(key, graph, layer=layer) for key in flatten(array.__dask_keys__())]


def merged_graph(tasks: Iterable[Delayed]) -> dict[Any, Any]:
    """One graph for all of them. The layers that they share are gone through once."""
    layers = {name: layer for task in tasks for name, layer in task.dask.layers.items()}
    return {key: value for layer in layers.values() for key, value in layer.items()}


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
