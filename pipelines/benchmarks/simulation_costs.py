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
from gcepc_dask.kernels.moments import statistics_of
from gcepc_dask.kernels.rules import ACCURATE_RUN, BLAS_RUN
from gcepc_dask.kernels.scaling import Noise
from gcepc_dask.metrics import DOT
from gcepc_dask.metrics.table import ColumnTable
from gcepc_dask.planning.budget import budget_for
from gcepc_dask.planning.summation import Summation
from gcepc_dask.planning.workload import Resources
from gcepc_dask.targets.answer import Answer
from gcepc_dask.targets.scratch import Scratch
from gcepc_dask.worker.finish import Finish, MetricFinish
from gcepc_dask.worker.shares import shares_of
from gcepc_dask.worker.slabs import Arithmetic, dense_sum
from gcepc_dask.worker.sums import WeightedSums
from gcepc_dask.worker.tile import TileTask
from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.places.location import Location
from gcepc_storage.store.folder import TileFolder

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
    statistics = (gcepc.open_matrix(statistics_of(array).to_table()) for array in arrays)
    tables = [ColumnTable(DOT, table, sample.rows, mixed=True) for table in statistics]
    with tempfile.TemporaryDirectory() as folder:
        stored = [gcepc.convert(x, Path(folder, f"{i}.zarr")) for i, x in enumerate(arrays)]
        folder = TileFolder(Location(Path(folder, "tiles")))
        return [_tile_costs(scheme, stored, tables, folder) for scheme in schemes]


def _tile_costs(
    scheme: gcepc.Scheme,
    operands: Sequence[Windowed],
    tables: Sequence[ColumnTable],
    folder: TileFolder,
) -> TaskCosts:
    code, sparse, (rows, cols) = code_of(scheme), operands[0].sparse, operands[0].whole
    run = ACCURATE_RUN if code.mixes else BLAS_RUN
    slab = budget_for(WORKER, dense=not sparse).slab
    arithmetic = Arithmetic(FLOAT, True, Summation(run), blas_threads=1, slab_bytes=slab)
    if code.mixes:
        operands = [table.prepared(x) for table, x in zip(tables, operands, strict=True)]
    decoding = minimal_decoding(code, Accuracy())
    assert decoding is not None
    scratch = Scratch(folder, cols, cols, FLOAT, sparse=False)
    accumulating, writing, responses = [], [], []
    for slot in decoding.slots:
        shares = (
            shares_of(code, slot, side, matrix, rows, [cols])
            for side, matrix in zip("ab", operands, strict=True)
        )
        pairs = list(zip(*shares, strict=True))
        began = time.process_time()
        total = dense_sum(arithmetic, pairs)
        summed = time.process_time()
        responses.append(scratch.write(total.strips()))
        accumulating.append(summed - began)
        writing.append(time.process_time() - summed)
    terms = list(zip(decoding.weights[0].tolist(), responses, strict=True))
    finish = MetricFinish(*tables, Noise(decoding.noise, True), False) if code.mixes else Finish()
    task = TileTask(Answer(folder, cols, cols, FLOAT, sparse), arithmetic, folder, finish)
    combining, _ = _timed(2, task.write, WeightedSums(arithmetic, terms))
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
