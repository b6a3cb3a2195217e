"""One direction of an operator: a matrix's transpose times vectors."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from gcepc_storage.errors import AccuracyError
from gcepc_storage.matrices.in_memory import DenseInMemory
from gcepc_storage.memory import blocks

from ...coding.decoder import minimal_decoding
from ...kernels.moments import norms_of
from ...kernels.scaling import Noise, Norms, restore
from ...planning.numerics import numerics_for
from ...planning.workload import Operand
from ...worker import operator_tasks
from ...worker.shares import shares_of
from .encoding import Encoding
from .replicas import ShareSet


class Direction:
    """Computes aᵀ·x from the shares of a, whose columns were divided by `norms` if they mix."""

    def __init__(self, encoding: Encoding, norms: Norms | None) -> None:
        self._encoding, self.plan, self._norms = encoding, encoding.plan, norms

    def multiply(self, x: np.ndarray) -> np.ndarray | None:
        """The product, for a 2-D `x`; None if these shares cannot give it within the contract."""
        plan, code, arithmetic = self.plan, self._encoding.code, self._encoding.arithmetic
        source = DenseInMemory(x, "x")
        try:
            operand = Operand.of("x", source, source.measure())
            numerics = numerics_for(plan.operand, operand, code.mixes, plan.accuracy.rtol)
        except AccuracyError:
            return None
        accuracy = dataclasses.replace(plan.accuracy, rtol=min(numerics.rtol, plan.accuracy.rtol))
        split = x.dtype.kind == "c" and plan.operand.dtype.kind != "c"
        plain = (numerics.scaled, numerics.finite) == (code.mixes, arithmetic.finite)
        plain &= numerics.working.kind != "i"
        if not (plain and minimal_decoding(code, accuracy)) or (split and not numerics.finite):
            return None
        # Real shares take the real and imaginary parts as vectors of their own.
        x = np.ascontiguousarray(x, np.complex128 if split else arithmetic.working)
        x = x.view(np.float64) if split else x
        across = norms_of(x) if code.mixes else None
        vectors = DenseInMemory(across.divide(x) if across else x)

        def work(share_set: ShareSet, cols: range, slot: int) -> Callable[..., np.ndarray]:
            parts = blocks.split(cols, plan.scheme.k_b)
            recipes = shares_of(code, slot, "b", vectors, share_set.band, parts)
            arrays = [np.ascontiguousarray(r.read(range(r.shape[0]))) for r in recipes]
            return functools.partial(operator_tasks.product, arithmetic, arrays)

        total, noise = self._encoding.multiply(x.shape[1], x.dtype, accuracy, work)
        if self._norms and across:
            total = restore(total, self._norms, across, Noise(noise, True, numerics.exact))
        total = total.view(np.complex128) if split else total
        return total.astype(np.int64) if numerics.exact else total
