"""Each row, or each column, times its number."""

from __future__ import annotations

import dataclasses
import hashlib
from typing import Any

import numpy as np

from ..errors import InputError
from ..matrices.matrix import Matrix
from ..matrices.windowed import Windowed
from ..memory import blocks
from ..memory.blocks import Block
from ..views.mapped import Change, mapped
from ..views.vectors import Vector
from .checks import check_order
from .lazy import Lazy, Resolver, floating

_AXES = "rows", "columns"


def scale(matrix: Matrix, rows: Any, columns: Any) -> Matrix:
    for side, numbers in enumerate((rows, columns)):
        if numbers is not None:
            matrix = _Scaled(matrix, side, _factors(matrix, side, numbers))
    return matrix


def _factors(matrix: Matrix, side: int, numbers: Any) -> np.ndarray:
    factors, length, name = np.asarray(numbers), matrix.shape[side], _AXES[side]
    blocks.check_dtype(factors.dtype, name)
    if factors.ndim == 2 and 1 in factors.shape:
        factors = factors.reshape(-1)
    if factors.ndim and factors.shape != (length,):
        other = f" For the {_AXES[1 - side]}, pass {_AXES[1 - side]}=."
        raise InputError(
            f"{name} has the shape {factors.shape}, and the matrix has {length:,} {name}. Give a "
            f"number for each.{other * (factors.shape == (matrix.shape[1 - side],))}"
        )
    check_order(matrix.labels[side], numbers, name)
    return np.broadcast_to(factors, length).astype(floating(factors.dtype))


@dataclasses.dataclass(frozen=True)
class ByLine(Change):
    """`operation` of each value and the number of its row, or with `side` 1 of its column."""

    operation: np.ufunc
    side: int
    numbers: Vector
    result: np.dtype
    step = "by line"

    def dtype(self, given: np.dtype) -> np.dtype:
        return self.result

    def crop(self, rows: range, cols: range) -> Change:
        return dataclasses.replace(self, numbers=self.numbers.crop((rows, cols)[self.side]))

    def apply(self, block: Block, row: int, col: int) -> Block:
        values = blocks.values(block)
        changed = blocks.allocate_like(values, self.result)
        with np.errstate(all="ignore"):
            self.operation(values, lined_up(self.numbers, self.side, block, row, col), out=changed)
        return blocks.with_values(block, changed)


def lined_up(numbers: Vector, side: int, block: Block, row: int, col: int) -> np.ndarray:
    """The number of each value's row, or column, for a block at (`row`, `col`)."""
    if side == 0:
        return blocks.by_row(block, numbers.read(range(row, row + block.shape[0])))
    return blocks.by_column(block, numbers.read(range(col, col + block.shape[1])))


class _Scaled(Lazy):
    def __init__(self, base: Matrix, side: int, factors: np.ndarray) -> None:
        super().__init__(base, "scale")
        self._side, self._factors, self.dtype = side, factors, floating(base.dtype, factors.dtype)

    @property
    def step(self) -> str:
        return f"scale({self._side}, {hashlib.sha256(self._factors.tobytes()).hexdigest()})"

    def view(self, resolver: Resolver) -> Windowed:
        change = ByLine(np.multiply, self._side, resolver.vector(self._factors), self.dtype)
        return mapped(resolver.readable(self.base), change)
