"""The base of the steps that change each value by itself."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ..errors import InputError, InputTypeError
from ..matrices.matrix import Matrix
from ..matrices.windowed import Windowed
from ..memory import blocks
from ..memory.blocks import Block
from ..messages import shortened
from ..views.mapped import Change, mapped
from .lazy import Lazy, Resolver

Function = Callable[[np.ndarray], np.ndarray]
"""Of a vector of values, which it must not change."""


class Elementwise(Lazy):
    """`function` is tried at once. `step` must tell it from every other function."""

    def __init__(self, base: Matrix, function: Function, name: str, step: str = "") -> None:
        super().__init__(base, name)
        of_zero = _tried(function, np.zeros(1, base.dtype), name)
        if base.sparse and of_zero[0] != 0:
            raise InputError(
                f"{name} turns 0 into {of_zero[0]}, and would fill the zeros of a sparse matrix. "
                "Use a function that leaves 0 as it is, such as log1p in place of log."
            )
        if base.holds_kept_distances:
            warnings.warn(
                f"{name} of kept distances drops those that are 0, between twins, and ranks the "
                "others largest first. To keep both, apply it to what to_neighbors() gives.",
                stacklevel=4,
            )
        checked = blocks.sparse_dtype if base.sparse else blocks.check_dtype
        self.dtype = checked(of_zero.dtype, f"The result of {name}")
        self._change = _Apply(function, self.dtype, step or name)

    @property
    def step(self) -> str:
        return self._change.step

    def view(self, resolver: Resolver) -> Windowed:
        return mapped(resolver.readable(self.base), self._change)


def _tried(function: Function, values: np.ndarray, name: str) -> np.ndarray:
    try:
        with np.errstate(all="ignore"):
            result = np.asarray(function(values))
    except Exception as error:
        raise InputTypeError(
            f"{name} fails on an array of {values.dtype}: {shortened(str(error))}"
        ) from error
    if result.shape != values.shape:
        raise InputError(f"{name} must give a value for each value of an array, and does not.")
    return result


@dataclasses.dataclass(frozen=True)
class _Apply(Change):
    function: Function
    result: np.dtype
    step: str

    def dtype(self, given: np.dtype) -> np.dtype:
        return self.result

    def apply(self, block: Block, row: int, col: int) -> Block:
        values = blocks.values(block)
        with np.errstate(all="ignore"):
            changed = np.asarray(self.function(values.reshape(-1))) if values.size else values
        if not np.can_cast(changed.dtype, self.result) and values.size:
            raise InputTypeError(
                f"The function gave {self.result} for zeros, and {changed.dtype} for other values. "
                "Have it give one dtype."
            )
        block = blocks.with_values(
            block, blocks.converted(changed, self.result).reshape(values.shape)
        )
        return blocks.without_zeros(block) if sp.issparse(block) else block
