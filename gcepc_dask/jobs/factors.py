"""The operands of a product, from what the user passed."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

from gcepc_storage.errors import InputError
from gcepc_storage.location import Location
from gcepc_storage.matrix import Matrix
from gcepc_storage.opening import open_matrix

from ..planning.workload import Operand, Workload


@dataclasses.dataclass(frozen=True)
class Factors:
    """The operands of AᵀB. With `flip`, A is the transpose of `a`, and the product is a @ b."""

    a: Matrix
    b: Matrix
    flip: bool = False

    @property
    def gram(self) -> bool:
        return self.a is self.b and not self.flip

    @property
    def distinct(self) -> list[Matrix]:
        return [self.a] if self.a is self.b else [self.a, self.b]

    @property
    def locations(self) -> list[Location]:
        return [matrix.location for matrix in self.distinct if matrix.location]

    def workload(self) -> Workload:
        a = Operand.of("a", self.a, self.a.profile(), self.flip)
        return Workload(a, a if self.gram else Operand.of("b", self.b, self.b.profile()), self.gram)


def factors_of(a: Any, b: Any, matmul: bool, storage_options: Mapping[str, Any] | None) -> Factors:
    left = open_matrix(a, storage_options=storage_options)
    if b is None and matmul:
        raise InputError("matmul needs two operands. For a.T @ a, use crossprod(a).")
    paths = all(isinstance(x, str | os.PathLike) for x in (a, b))
    same = b is None or b is a or (paths and os.fspath(a) == os.fspath(b))
    right = left if same else open_matrix(b, storage_options=storage_options)
    factors = Factors(left, right, flip=matmul and not left.vector)
    inner = left.shape[1 if factors.flip else 0]
    if inner != right.shape[0]:
        other, call = ("crossprod", "a.T @ b") if matmul else ("matmul", "a @ b")
        fits = left.shape[0 if factors.flip else 1] == right.shape[0]
        raise InputError(
            f"a is {_size(left)} and b is {_size(right)}, but {'a @ b' if matmul else 'a.T @ b'} "
            f"needs as many {'columns' if factors.flip else 'rows'} in a as rows in b. "
            + (f"For {call}, use {other}." if fits else "Check the operands and their order.")
        )
    return factors


def _size(matrix: Matrix) -> str:
    rows, cols = matrix.shape
    return f"a vector of {rows:,}" if matrix.vector else f"{rows:,} × {cols:,}"
