"""One coded product in one process, through the engine's own encoder, kernels and decoder."""

from __future__ import annotations

import collections
import dataclasses
import functools
import math
import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp

from gcepc_dask import Scheme, open_matrix
from gcepc_dask.coding.code import code_of
from gcepc_dask.coding.decoder import Decoder, Decoding
from gcepc_dask.jobs.factors import Factors
from gcepc_dask.kernels.accumulators import DenseSum, SparseSum
from gcepc_dask.kernels.combine import weighted_sum
from gcepc_dask.kernels.moments import statistics_of
from gcepc_dask.kernels.scaling import Noise, restore
from gcepc_dask.methods.panels import Panels
from gcepc_dask.metrics import DOT
from gcepc_dask.metrics.table import ColumnTable
from gcepc_dask.planning.accuracy import accurate_bands, depth_model
from gcepc_dask.planning.layout import Layout
from gcepc_dask.planning.planner import Planner
from gcepc_dask.planning.workload import Requirements, Resources
from gcepc_dask.worker.shares import shares_of
from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block

# Enough that memory never makes the planner cut the product.
WORKER_MEMORY = 2**40


class Operands:
    """A and B, with their columns' norms and the product that SciPy or NumPy gives."""

    def __init__(self, a: Any, b: Any) -> None:
        self.arrays = a, b
        self.matrices = open_matrix(a), open_matrix(b)
        self.statistics = statistics_of(a), statistics_of(b)
        self.norms = [statistics.norms for statistics in self.statistics]
        self.shape = a.shape[1], b.shape[1]

    @classmethod
    def random(cls, size: int, density: float, rng: np.random.Generator) -> Operands:
        options = {"density": density, "format": "csr", "data_sampler": rng.standard_normal}
        return cls(*(sp.random_array((size, size), rng=rng, **options) for _ in "ab"))

    def corner(self, width: int) -> Operands:
        """The operands of the product's top left corner, as dense arrays, which mix faster."""
        return Operands(*(array[:, :width].toarray() for array in self.arrays))

    @functools.cached_property
    def _truth(self) -> np.ndarray:
        product = self.arrays[0].T @ self.arrays[1]
        return product.toarray(order="C") if sp.issparse(product) else product

    def errors(self, product: np.ndarray) -> tuple[float, float]:
        """The paper's relative Frobenius error, and the largest as a fraction of ‖a_i‖·‖b_j‖."""
        wrong = product - self._truth
        relative = np.linalg.norm(wrong) / np.linalg.norm(self._truth)
        scaled = self.norms[0].divide(self.norms[1].divide(wrong).T)
        return float(relative), float(np.abs(scaled).max())


def one_round(operands: Operands, scheme: Scheme, rtol: float) -> Layout:
    """The planner's layout for the whole product as a single round, as the paper runs it."""
    workload = Factors(*operands.matrices).workload()
    cluster = Resources(scheme.workers, 1, WORKER_MEMORY)
    requirements = Requirements(scheme, rtol=rtol, tiles=(1, 1))
    layout = Planner(workload, cluster, requirements, [Panels]).rank()[0].layout
    _, depth = depth_model(
        workload, scheme, layout.setting.budget, [layout.a_panels, layout.b_panels]
    )
    whole = [range(workload.a.height)]
    bands, accuracy = accurate_bands(whole, code_of(scheme), layout.numerics, depth)
    if bands != whole:
        raise SystemExit(f"{scheme} needs {len(bands)} rounds to reach rtol={rtol:g} at this size.")
    return dataclasses.replace(layout, bands=bands, accuracy=accuracy)


def await_decoding(layout: Layout, order: Iterable[int]) -> tuple[int, Decoding]:
    """How many responses must arrive in `order`, and the weights that they give."""
    decoder = Decoder(code_of(layout.scheme), layout.accuracy)
    for count, slot in enumerate(order, 1):
        if decoding := decoder.add(slot):
            return count, decoding
    raise SystemExit(f"{layout.scheme} did not decode.")


class Experiment:
    """The workers and the decoder of one layout, on these operands."""

    def __init__(self, layout: Layout, operands: Operands) -> None:
        self._layout, self._operands, self._code = layout, operands, code_of(layout.scheme)
        self._matrices = operands.matrices
        self._dense = not self._matrices[0].sparse or bool(layout.memory_of(0, 0).dense)
        if layout.numerics.scaled:
            self._matrices = [
                ColumnTable(DOT, open_matrix(found.to_table()), found.height).prepared(matrix)
                for found, matrix in zip(operands.statistics, operands.matrices, strict=True)
            ]

    def _encode(self, slot: int) -> list[list[Block]]:
        return [
            [
                share.read(range(share.shape[0]))
                for share in shares_of(self._code, slot, side, x, x.whole[0], [x.whole[1]])
            ]
            for side, x in zip("ab", self._matrices, strict=True)
        ]

    def _multiply(self, shares: list[list[Block]]) -> Iterable[Block]:
        shape = self._operands.shape
        if self._dense:
            total = DenseSum(shape, np.float64, run=self._layout.setting.summation.run)
        else:
            total = SparseSum(shape, np.float64)
        for a, b in zip(*shares, strict=True):
            total.add(a, b)
        return [total.result()] if self._dense else total.strips()

    def worker_seconds(self, slot: int) -> tuple[float, float]:
        """The CPU time that a worker takes to encode its shares, and to multiply them."""
        began = time.process_time()
        shares = self._encode(slot)
        encoded = time.process_time()
        # A worker writes each strip and forgets it; keeping them would add page faults.
        collections.deque(self._multiply(shares), maxlen=0)
        return encoded - began, time.process_time() - encoded

    def response(self, slot: int) -> Block:
        return blocks.stack_rows(list(self._multiply(self._encode(slot))))

    def errors(self, decoding: Decoding, response: Callable[[int], Block]) -> tuple[float, float]:
        """Decode, asking for one response at a time, and compare with the true product."""
        terms = zip(decoding.weights[0], map(response, decoding.slots), strict=True)
        product = weighted_sum(terms, self._operands.shape, np.float64, sparse=False)
        if self._layout.numerics.scaled:
            # The paper keeps what it decodes; we drop the entries that are only rounding.
            noise = decoding.noise if math.isfinite(self._layout.accuracy.rtol) else 0.0
            product = restore(product, *self._operands.norms, Noise(noise, mixed=True))
        return self._operands.errors(product)
