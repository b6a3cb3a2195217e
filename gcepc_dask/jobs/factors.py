"""The operands of a product, from what the user passed."""

from __future__ import annotations

import dataclasses
import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from gcepc_storage.errors import InputError
from gcepc_storage.location import Location
from gcepc_storage.matrix import Matrix, TransposedSource
from gcepc_storage.opening import open_matrix
from gcepc_storage.windowed import Transposed, Windowed

from ..kernels.query import Query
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

    def workload(self, query: Query | None = None) -> Workload:
        a = Operand.of("a", self.a, self.a.profile(), self.flip)
        b = a if self.gram else Operand.of("b", self.b, self.b.profile())
        return Workload(a, b, self.gram, query or Query())

    @property
    def sides(self) -> tuple[Windowed, Windowed]:
        """A and B, once the operands can be read by windows."""
        assert isinstance(self.a, Windowed) and isinstance(self.b, Windowed)
        return self.a.transposed() if self.flip else self.a, self.b


def factors_of(a: Any, b: Any, matmul: bool, storage_options: Mapping[str, Any] | None) -> Factors:
    left = open_matrix(a, storage_options=storage_options)
    if b is None and matmul:
        raise InputError("matmul needs two operands. For a.T @ a, use crossprod(a).")
    paths = all(isinstance(x, str | os.PathLike) for x in (a, b))
    same = b is None or b is a or (paths and os.fspath(a) == os.fspath(b))
    right = left if same else open_matrix(b, storage_options=storage_options)
    flip = matmul and not left.vector
    if flip and _is_transpose(a, b, left, right):
        return Factors(right, right)
    if not flip and _viewed(left) is not None and _viewed(left) is _viewed(right):
        return Factors(left, left)
    left, right = _aligned(left, int(flip), right)
    factors = Factors(left, right, flip)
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


def _viewed(matrix: Matrix) -> Matrix | None:
    """The matrix that this is the transpose of."""
    return matrix.base if isinstance(matrix, Transposed | TransposedSource) else None


def _is_transpose(a: Any, b: Any, left: Matrix, right: Matrix) -> bool:
    """Whether a @ b is symmetric because one is a view of the other, as in ``x @ x.T``."""
    if _viewed(left) is right or _viewed(right) is left:
        return True
    if left.shape != right.shape[::-1] or right.vector:
        return False
    if type(a) is type(b) is np.ndarray:
        return bool(a.T.__array_interface__ == b.__array_interface__)
    if sp.issparse(a) and sp.issparse(b) and {a.format, b.format} == {"csr", "csc"}:
        parts = ((getattr(a, name), getattr(b, name)) for name in ("data", "indices", "indptr"))
        return all(x.__array_interface__ == y.__array_interface__ for x, y in parts)
    return False


def _aligned(a: Matrix, axis: int, b: Matrix) -> tuple[Matrix, Matrix]:
    """Tables meet by their names along the inner dimension, and all else by position."""
    own, other = a.labels[axis], b.labels[0]
    if not (own and other) or own is other:
        return a, b
    if not (own.keyed and other.keyed) and own.length != other.length:
        return a, b
    first, second = (side.arrow.cast("large_string") for side in (own, other))
    if first.equals(second):
        return a, b
    if own.keyed and other.keyed:
        from gcepc_storage.formats.tables.joining import joined_by_name

        return joined_by_name(a, axis, b)
    at = int(np.argmax(own.to_numpy().astype(str) != other.to_numpy().astype(str)))
    warnings.warn(
        f"The operands meet by position, but their names differ: at {at}, a has "
        f"{first[at].as_py()!r} and b has {second[at].as_py()!r}. Put both in one order. Only two "
        "tables are joined by name.",
        stacklevel=5,
    )
    return a, b


def sparse_ids(factors: Factors, load: Workload) -> str | None:
    """Advice, if a table's indices are ids that leave nearly all of a side empty."""
    for matrix, operand in (factors.a, load.a), (factors.b, load.b):
        side = max(matrix.shape)
        if matrix.format.endswith("triplets") and side > max(10**6, 20 * operand.entries):
            return (
                f"{matrix.location} has {operand.entries:,} entries, but indices up to "
                f"{side - 1:,}, and the time goes into the empty lines between. If they are ids, "
                "open it with labels=True (--labels)."
            )
    return None


def _size(matrix: Matrix) -> str:
    rows, cols = matrix.shape
    return f"a vector of {rows:,}" if matrix.vector else f"{rows:,} × {cols:,}"
