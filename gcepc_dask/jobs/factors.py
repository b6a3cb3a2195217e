"""The operands of a product, from what the user passed."""

from __future__ import annotations

import dataclasses
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from gcepc_storage.errors import InputError
from gcepc_storage.matrices.labels import Labels, numbering, same_names
from gcepc_storage.matrices.matrix import Matrix
from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.messages import brief
from gcepc_storage.opening import open_matrix
from gcepc_storage.places.location import Location
from gcepc_storage.views.transposed import Transpose

from ..planning.workload import Operand, Workload
from ..query import Query
from .restrictions import Restrictions


@dataclasses.dataclass(frozen=True)
class Factors:
    """The operands of AᵀB. With `flip`, A is the transpose of `a`, and the product is a @ b."""

    a: Matrix
    b: Matrix
    flip: bool = False
    restrictions: Restrictions = dataclasses.field(default_factory=Restrictions)

    @property
    def gram(self) -> bool:
        return self.a is self.b and not self.flip

    @property
    def distinct(self) -> list[Matrix]:
        return [self.a] if self.a is self.b else [self.a, self.b]

    @property
    def inputs(self) -> list[Matrix]:
        """All that a job reads."""
        return [*self.distinct, *self.restrictions.matrices]

    def with_inputs(self, matrices: Sequence[Matrix]) -> Factors:
        """The same, with other forms of its `inputs`."""
        count = len(self.distinct)
        restrictions = self.restrictions.with_matrices(list(matrices[count:]))
        return Factors(matrices[0], matrices[count - 1], self.flip, restrictions)

    @property
    def shape(self) -> tuple[int, int]:
        """Of the product."""
        return self.a.shape[0 if self.flip else 1], self.b.shape[1]

    @property
    def locations(self) -> list[Location]:
        return [source.location for matrix in self.inputs for source in matrix.sources()]

    @property
    def labels(self) -> tuple[Labels | None, Labels | None]:
        """Of the product's rows and columns."""
        return self.a.labels[0 if self.flip else 1], self.b.labels[1]

    def workload(self, query: Query | None = None) -> Workload:
        a = Operand.of("a", self.a, self.a.profile(), self.flip)
        b = a if self.gram else Operand.of("b", self.b, self.b.profile())
        if query is None or not query.restrictions:
            return Workload(a, b, self.gram, query or Query())
        return Workload(a, b, self.gram, query, self.restrictions.counts())

    @property
    def sides(self) -> tuple[Windowed, Windowed]:
        """A and B, once the operands can be read by windows."""
        assert isinstance(self.a, Windowed) and isinstance(self.b, Windowed)
        return self.a.transposed() if self.flip else self.a, self.b


def factors_of(a: Any, b: Any, matmul: bool, storage_options: Mapping[str, Any] | None) -> Factors:
    left = open_matrix(a, storage_options=storage_options)
    if b is None and matmul:
        raise InputError("matmul needs two operands. For a.T @ a, use crossprod(a).")
    right = left if _is_same(a, b) else open_matrix(b, storage_options=storage_options)
    flip = matmul and not left.vector
    if flip and _is_transpose(a, b, left, right):
        return Factors(right, right)
    if not flip and _viewed(left) is not None and _viewed(left) is _viewed(right):
        return Factors(left, left)
    left, right = _aligned(left, int(flip), right)
    factors = Factors(left, right, flip)
    inner = left.shape[1 if factors.flip else 0]
    if inner != right.shape[0]:
        raise InputError(
            f"a is {_size(left)} and b is {_size(right)}, but {'a @ b' if matmul else 'a.T @ b'} "
            f"needs as many {'columns' if factors.flip else 'rows'} in a as rows in b. "
            + _remedy(factors, matmul)
        )
    return factors


def rows_against_rows(
    a: Any, b: Any, storage_options: Mapping[str, Any] | None
) -> tuple[Matrix, Matrix]:
    """The operands of the `matmul` that compares rows. A vector counts as one row."""
    left = open_matrix(a, storage_options=storage_options)
    right = left if _is_same(a, b) else open_matrix(b, storage_options=storage_options)
    if b is None and left.vector:
        raise InputError("a is one vector, so it has no others to be compared with. Give b too.")
    lengths = [x.shape[0 if x.vector else 1] for x in (left, right)]
    names = [x.labels[0 if x.vector else 1] for x in (left, right)]
    if lengths[0] != lengths[1] and not all(side and side.keyed for side in names):
        raise InputError(
            f"a is {_size(left)} and b is {_size(right)}, but rows can be compared only if they "
            "are equally long. To compare columns, pass a.T and b.T."
        )
    return left, right if right.vector else right.T


def _is_same(a: Any, b: Any) -> bool:
    paths = all(isinstance(x, str | os.PathLike) for x in (a, b))
    return b is None or b is a or (paths and os.fspath(a) == os.fspath(b))


def _remedy(factors: Factors, matmul: bool) -> str:
    """For operands whose inner dimensions differ."""
    a, b = factors.a, factors.b
    guessed = [x.details().get("shape_from") == "the largest indices" for x in (a, b)]
    if a is b and guessed[0]:
        nodes = max(a.shape)
        return (
            "An edge list has only the shape that its indices need. For a graph, open it with "
            f'shape=({nodes}, {nodes}) (--shape {nodes},{nodes}) or labels="shared" '
            "(--shared-labels)."
        )
    other, call = ("crossprod", "a.T @ b") if matmul else ("matmul", "a @ b")
    fits = a.shape[0 if factors.flip else 1] == b.shape[0]
    remedy = f"For {call}, use {other}." if fits else "Check the operands and their order."
    if any(guessed):
        remedy += (
            " Triplets have only the shape that their indices need: give another with shape= "
            "(--shape), or join two tables by their indices with labels=True (--labels)."
        )
    return remedy


def _viewed(matrix: Matrix) -> Matrix | None:
    """The matrix that this is the transpose of."""
    return matrix.base if isinstance(matrix, Transpose) else None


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
    if own and other and own.keyed and other.keyed:
        if same_names(own, other):
            return a, b
        from gcepc_storage.formats.tables.joining import joined_by_name

        return joined_by_name(a, axis, b)
    if a.shape[axis] == b.shape[0]:
        _warn_if_different(own or _numbering(a, axis, other), other or _numbering(b, 0, own))
    return a, b


def _numbering(matrix: Matrix, axis: int, opposite: Labels | None) -> Labels | None:
    """0, 1, 2, … for a side without labels, if the other side's integers should match them.

    They should for a frame's default index, and for a table's indices. An array has only an order.
    """
    numbered = matrix.format.startswith("pandas") or matrix.format.endswith("triplets")
    if not (numbered and opposite and opposite.arrow.type == "int64"):
        return None
    return numbering(matrix.shape[axis])


def _warn_if_different(own: Labels | None, other: Labels | None) -> None:
    if not (own and other) or same_names(own, other):
        return
    from gcepc_storage.matrices.spelling import comparable

    first, second = (x.to_numpy(zero_copy_only=False) for x in comparable(own.arrow, other.arrow))
    at = int(np.argmax(first != second))
    warnings.warn(
        f"The operands meet by position, but their names differ: at {at}, a has "
        f"{brief(own.arrow[at].as_py())} and b has {brief(other.arrow[at].as_py())}. Put both in "
        "one order. Only two tables with labels are joined by name, and not once `select` or "
        "`concat` has put those in another order.",
        stacklevel=6,
    )


def _size(matrix: Matrix) -> str:
    rows, cols = matrix.shape
    return f"a vector of {rows:,}" if matrix.vector else f"{rows:,} × {cols:,}"
