"""The measurements that the simulation is fed with: tasks on one core, and the client's loop."""

from __future__ import annotations

import dataclasses
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar
from unittest import mock

import numpy as np
import scipy.sparse as sp
from distributed import Client

import gcepc_dask as gcepc
from gcepc_dask.cluster import state_machine
from gcepc_dask.coding.code import code_of
from gcepc_dask.coding.decoder import Accuracy, minimal_decoding
from gcepc_dask.kernels.query import Query
from gcepc_dask.kernels.rules import ACCURATE_RUN, BLAS_RUN
from gcepc_dask.kernels.scaling import Norms
from gcepc_dask.planning.budget import budget_for
from gcepc_dask.planning.workload import Resources
from gcepc_dask.worker import tasks
from gcepc_dask.worker.output import Finish, Target
from gcepc_dask.worker.shares import shares_of
from gcepc_storage.location import Location
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.windowed import Windowed

T = TypeVar("T")

WORKER = Resources(workers=1, threads=1, memory=8 * 2**30)
FLOAT = np.dtype(np.float64)


@dataclasses.dataclass(frozen=True)
class Sample:
    """Rows of the two panels that make one tile. Without a density they are dense."""

    rows: int
    width: int
    density: float | None = None

    def draw(self, rng: np.random.Generator) -> Any:
        shape = self.rows, self.width
        if self.density is None:
            return rng.standard_normal(shape)
        return sp.random_array(shape, density=self.density, format="csr", rng=rng)


@dataclasses.dataclass(frozen=True)
class TaskCosts:
    """Seconds of one core."""

    accumulating: float
    """Reading, encoding and multiplying: the part of a product task that grows with its rows."""
    writing: float
    decoding: float

    def stretched(self, factor: float) -> TaskCosts:
        """The costs for a tile whose panels are `factor` times as tall."""
        return dataclasses.replace(self, accumulating=self.accumulating * factor)

    @property
    def product(self) -> float:
        return self.accumulating + self.writing


@dataclasses.dataclass(frozen=True)
class LoopCosts:
    per_task: float
    """CPU seconds of the client and the scheduler together."""
    round_trip: float
    """Seconds from sending a task with next to no work to hearing its answer."""


def _timed(repeats: int, function: Callable[..., T], *arguments: Any) -> tuple[float, T]:
    """The least CPU time of a few calls, and the result."""
    times = []
    for _ in range(repeats):
        began = time.process_time()
        result = function(*arguments)
        times.append(time.process_time() - began)
    return min(times), result


def task_costs(
    sample: Sample, schemes: Sequence[gcepc.Scheme], rng: np.random.Generator
) -> list[TaskCosts]:
    """For each scheme, what the engine's tasks cost on one tile, from a local store to it."""
    arrays = sample.draw(rng), sample.draw(rng)
    norms = [gcepc.open_matrix(Norms.of(array).to_array()) for array in arrays]
    with tempfile.TemporaryDirectory() as folder:
        stored = [gcepc.convert(x, Path(folder, f"{i}.zarr")) for i, x in enumerate(arrays)]
        folder = TileFolder(Location(Path(folder, "tiles")))
        return [_tile_costs(scheme, stored, norms, folder) for scheme in schemes]


def _tile_costs(
    scheme: gcepc.Scheme,
    operands: Sequence[Windowed],
    norms: Sequence[Windowed],
    folder: TileFolder,
) -> TaskCosts:
    code, sparse, (rows, cols) = code_of(scheme), operands[0].sparse, operands[0].whole
    run = ACCURATE_RUN if code.mixes else BLAS_RUN
    how = tasks.Arithmetic(FLOAT, True, run, budget_for(WORKER, dense=not sparse).slab, 0, 1)
    decoding = minimal_decoding(code, Accuracy())
    assert decoding is not None
    scratch = Target(folder, cols, cols, FLOAT, sparse=False)
    accumulating, writing, responses = [], [], []
    for slot in decoding.slots:
        shares = (
            shares_of(code, slot, side, matrix, rows, [cols], scales if code.mixes else None)
            for side, matrix, scales in zip("ab", operands, norms, strict=True)
        )
        pairs = list(zip(*shares, strict=True))
        began = time.process_time()
        total = tasks.dense_sum(how, pairs)
        summed = time.process_time()
        responses.append(scratch.write(total.panels()))
        accumulating.append(summed - began)
        writing.append(time.process_time() - summed)
    terms = list(zip(decoding.weights[0].tolist(), responses, strict=True))
    tables = tuple(norms) if code.mixes else None
    finish = Finish(Query(), cols, cols, FLOAT, tables, decoding.noise, code.mixes)
    tile = dataclasses.replace(scratch, sparse=sparse)
    combining, _ = _timed(2, tasks.combine, how, terms, tile, finish)
    return TaskCosts(float(np.median(accumulating)), float(np.median(writing)), combining)


def loop_costs(client: Client, scheme: gcepc.Scheme, tiles: int, repeats: int) -> LoopCosts:
    """From real products of tiny tiles, on a cluster whose scheduler is in this process.

    The cost of a product of one tile is subtracted, which leaves what grows with the tasks.
    They are sent one by one, as the long tasks that they stand for would be.
    """
    a, b = np.random.default_rng(0).standard_normal((2, 12, 2 * tiles))

    def timeline(count: int) -> list[dict[str, Any]]:
        options = {"scheme": scheme, "tiles": (count, 1), "share_workers": True}
        return gcepc.crossprod(a, b, client=client, progress=False, **options).report.timeline

    with mock.patch.object(state_machine, "_SHORT", 0):
        (least, few), (most, many) = (_timed(repeats, timeline, count) for count in (1, tiles))
    trips = [
        t["end"] - t["start"] for t in many if (t["stage"], t["outcome"]) == ("product", "used")
    ]
    return LoopCosts(max(0.0, most - least) / (len(many) - len(few)), min(trips))
