"""The other ways to compute AᵀB and A·B on Dask, each from Zarr to Zarr.

A rival's operands are stored beforehand in exactly the chunks that it will use, uncompressed,
and it writes each chunk of the product as it has it. So it never re-tiles or converts on disk.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import dask.array as da
import numpy as np
import scipy.sparse as sp
import sparse
import zarr
from dask.delayed import Delayed, delayed
from distributed import Client

_PLAIN: dict[str, Any] = {"compressors": None, "config": {"write_empty_chunks": True}}
_PARTS = "data", "indices", "indptr"


def save(path: Path, block: Any) -> None:
    if isinstance(block, sparse.SparseArray):
        block = block.tocoo().tocsr() if isinstance(block, sparse.GCXS) else block.tocsr()
    if not sp.issparse(block):
        _save_array(path, block)
        return
    attributes = {"shape": list(block.shape), "format": block.format}
    zarr.create_group(path, attributes=attributes, overwrite=True)
    for name in _PARTS:
        _save_array(path / name, getattr(block, name))


def _save_array(path: Path, array: np.ndarray) -> None:
    # Equal chunks of about 16 MB: of the sizes tried, zarr reads and writes these fastest.
    rows = max(1, -(-len(array) // max(1, round(array.nbytes / 2**24))))
    layout = {"shape": array.shape, "dtype": array.dtype, "chunks": (rows, *array.shape[1:])}
    zarr.create_array(path, **layout, **_PLAIN, overwrite=True)[:] = array


def load(path: Path, as_coo: bool = False) -> Any:
    node: Any = zarr.open(path, mode="r")
    if isinstance(node, zarr.Array):
        return node[:]
    kind = sp.csc_matrix if node.attrs["format"] == "csc" else sp.csr_matrix
    block = kind(tuple(node[name][:] for name in _PARTS), shape=node.attrs["shape"])
    return sparse.COO.from_scipy_sparse(block) if as_coo else block


def _slices(length: int, parts: int) -> list[slice]:
    step = -(-length // parts)
    return [slice(start, min(length, start + step)) for start in range(0, length, step)]


@dataclasses.dataclass(frozen=True)
class Chunked:
    """An operand in a folder, as one Zarr node for each chunk."""

    folder: Path
    rows: list[slice]
    cols: list[slice]
    is_sparse: bool
    turned: bool = False
    """Whether the chunks are those of a `matmul`'s first operand. `rows` is always inner."""

    @classmethod
    def write(
        cls, folder: Path, matrix: Any, bands: int, panels: int, turned: bool = False
    ) -> Chunked:
        matrix = matrix.T if turned else matrix
        rows, cols = _slices(matrix.shape[0], bands), _slices(matrix.shape[1], panels)
        if not folder.exists():
            for (k, down), (i, across) in itertools.product(enumerate(rows), enumerate(cols)):
                block = matrix[down][:, across]
                save(folder / f"{k}.{i}", block.T if turned else block)
        return cls(folder, rows, cols, sp.issparse(matrix), turned)

    def chunks(self, as_coo: bool = False) -> list[list[Delayed]]:
        read = delayed(load, pure=True)
        grid = range(len(self.rows)), range(len(self.cols))
        return [[read(self.folder / f"{k}.{i}", as_coo) for i in grid[1]] for k in grid[0]]

    def array(self, as_coo: bool = False) -> da.Array:
        meta: Any = np.empty((0, 0))
        if self.is_sparse:
            meta = sparse.COO.from_numpy(meta) if as_coo else sp.csr_matrix((0, 0))
        keys, graph = {}, {}
        for k, band in enumerate(self.chunks(as_coo)):
            for i, chunk in enumerate(band):
                keys[(i, k) if self.turned else (k, i)] = chunk.key
                graph.update(chunk.dask)
        name = f"read-{self.folder.name}-{as_coo}"
        graph |= {(name, *index): key for index, key in keys.items()}
        sizes = (tuple(s.stop - s.start for s in side) for side in (self.rows, self.cols))
        return da.Array(graph, name, tuple(sizes)[:: -1 if self.turned else 1], meta=meta)

    def left(self, as_coo: bool = False) -> da.Array:
        return self.array(as_coo) if self.turned else self.array(as_coo).T


def _writes(out: Path, tiles: Any) -> list[Delayed]:
    return [
        delayed(save)(out / f"{i}.{j}", tile)
        for i, row in enumerate(tiles)
        for j, tile in enumerate(row)
    ]


def dot_on_scipy(a: Chunked, b: Chunked, out: Path) -> list[Delayed]:
    return _writes(out, da.dot(a.left(), b.array()).to_delayed())


def matmul_on_sparse(a: Chunked, b: Chunked, out: Path) -> list[Delayed]:
    return _writes(out, da.matmul(a.left(True), b.array(True)).to_delayed())


def _product(a: Any, b: Any, turned: bool) -> Any:
    return (a if turned else a.T) @ b


def delayed_tree(a: Chunked, b: Chunked, out: Path) -> list[Delayed]:
    left, right = a.chunks(), b.chunks()

    def tile(i: int, j: int) -> Delayed:
        terms = [delayed(_product)(x[i], y[j], a.turned) for x, y in zip(left, right, strict=True)]
        while len(terms) > 1:
            pairs = (terms[first : first + 2] for first in range(0, len(terms), 2))
            terms = [functools.reduce(operator.add, pair) for pair in pairs]
        return terms[0]

    return _writes(out, [[tile(i, j) for j in range(len(b.cols))] for i in range(len(a.cols))])


RIVALS: dict[str, Callable[[Chunked, Chunked, Path], list[Delayed]]] = {
    "delayed tree": delayed_tree,
    "da.dot": dot_on_scipy,
    "da.matmul": matmul_on_sparse,
}


def warm_up() -> None:
    block = sparse.COO.from_scipy_sparse(sp.csr_matrix(np.eye(4)))
    for other in block, np.eye(4):
        da.matmul(da.from_array(block, 2).T, da.from_array(other, 2)).compute(scheduler="sync")


def times_vector(out: Path, a: Chunked, b: Chunked, x: np.ndarray) -> np.ndarray:
    """A rival's stored product times `x`."""
    return np.concatenate(
        [
            sum(load(out / f"{i}.{j}") @ x[across] for j, across in enumerate(b.cols))
            for i in range(len(a.cols))
        ]
    )


def cubed_product(client: Client, a: Path, b: Path, out: Path, matmul: bool) -> None:
    """Cubed, through its own executor for Dask, on plain Zarr arrays."""
    import cubed
    import cubed.array_api as xp
    from cubed.runtime.executors.dask import DaskExecutor

    spec = cubed.Spec(out.parent / "cubed", allowed_mem="6GB", zarr_compressor=None)
    left, right = (cubed.from_zarr(str(path), spec=spec) for path in (a, b))
    where = {"address": client.scheduler.address, "set_as_default": False}
    executor = DaskExecutor(compute_kwargs=where)
    # That check reads a list of workers which current Dask leaves empty, and so always refuses.
    with mock.patch("cubed.runtime.executors.dask.check_runtime_memory"):
        cubed.to_zarr(xp.matmul(left if matmul else left.T, right), str(out), executor=executor)


def plain_array(path: Path, matrix: np.ndarray, bands: int, panels: int) -> Path:
    chunks = matrix.shape[0] // bands, matrix.shape[1] // panels
    zarr.create_array(path, data=matrix, chunks=chunks, **_PLAIN, overwrite=True)
    return path
