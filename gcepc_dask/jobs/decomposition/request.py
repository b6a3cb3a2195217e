"""What `svd` or `pca` was asked for, checked before any work is done."""

from __future__ import annotations

import dataclasses
from typing import Any

from gcepc_storage.errors import AccuracyError, InputError
from gcepc_storage.matrices.matrix import Matrix
from gcepc_storage.transforms.checks import true_or_false

from ... import settings
from ...coding.scheme import whole_number
from .eigenpairs import LEAST_ROUNDING


@dataclasses.dataclass(frozen=True)
class Request:
    k: int
    tol: float
    seed: int
    centre: bool
    scale: bool

    @classmethod
    def checked(
        cls, matrix: Matrix, k: Any, tol: Any, seed: Any, centre: bool, scale: Any
    ) -> Request:
        scale = true_or_false("scale", scale)
        k, seed = whole_number("k", k, 1), whole_number("seed", seed, 0)
        if tol is None:
            raise InputError("tol must be a number above 0 and at most 1, not None.")
        if (tol := settings.fraction("tol", tol)) < LEAST_ROUNDING:
            raise AccuracyError(
                f"tol={tol:g} cannot be met: double precision gives no residual below "
                f"{LEAST_ROUNDING:.0e}. Raise tol."
            )
        check_real(matrix, "a")
        height, width = matrix.shape
        if not height or not width:
            raise InputError(
                f"a is {height:,} × {width:,}, and so has no components. If it comes from select, "
                f"keep some {'columns' if height else 'rows'}."
            )
        if k > min(height, width):
            raise InputError(
                f"k={k:,} is more than the {min(height, width):,} components that a matrix of "
                f"{height:,} × {width:,} has. Lower k."
            )
        if centre and height < 2:
            raise InputError("a has one row, and so no variance. PCA needs two rows or more.")
        return cls(k, tol, seed, centre, scale)

    @property
    def name(self) -> str:
        return "PCA" if self.centre else "SVD"


def check_real(matrix: Matrix, name: str) -> None:
    if matrix.dtype.kind == "c":
        raise InputError(
            f"{name} is complex, and svd and pca take real matrices. Use "
            f"scipy.sparse.linalg.svds on gcepc.encode({name})."
        )


def check_finite(matrix: Matrix, name: str) -> None:
    """For a matrix whose profile is known."""
    if position := matrix.profile().nonfinite:
        raise InputError(
            f"{name}[{position[0]}, {position[1]}] is NaN or infinite, which would spoil every "
            f"component. Replace such values, as {name}.map(numpy.nan_to_num) does, or leave "
            "their rows out."
        )
