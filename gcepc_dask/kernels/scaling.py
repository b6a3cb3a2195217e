"""Column norms, and scaling by them, at any magnitude that floating point can hold.

Mixing adds columns together, so a small one would drown in a large one's rounding. Scaled to
norm 1 they all weigh the same, and an error of the product is relative to ‖a_i‖·‖b_j‖.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np
import scipy.sparse as sp

from gcepc_storage import blocks
from gcepc_storage.blocks import Block

from . import loops

_NO_EXPONENT = -2000
_MODERATE_EXPONENT = 900


def ldexp(values: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    """values·2^exponents, without forming the power, which may not exist as a float."""
    with np.errstate(over="ignore", under="ignore"):
        if values.dtype.kind != "c":
            scaled: np.ndarray = np.ldexp(values, exponents)
            return scaled
        scaled = np.empty(np.broadcast(values, exponents).shape, values.dtype)
        scaled.real, scaled.imag = (
            np.ldexp(values.real, exponents),
            np.ldexp(values.imag, exponents),
        )
        return scaled


def floating(block: Block) -> Block:
    return blocks.cast(block, np.complex128 if block.dtype.kind == "c" else np.float64)


def loadable(block: Block) -> Block:
    """As `floating`, for a loop that widens single precision as it reads, and so spares a copy."""
    return block if block.dtype == np.float32 else floating(block)


def with_values(block: Block, values: np.ndarray) -> Block:
    """A block with the pattern of `block` and other entries."""
    if sp.issparse(block):
        return blocks.csr(values, block.indices, block.indptr, block.shape[1])
    return values


def by_column(block: Block, vector: np.ndarray) -> np.ndarray:
    return vector[block.indices] if sp.issparse(block) else vector


def by_row(block: Block, vector: np.ndarray) -> np.ndarray:
    return np.repeat(vector, np.diff(block.indptr)) if sp.issparse(block) else vector[:, None]


def _squared(values: np.ndarray) -> np.ndarray:
    squares: np.ndarray = np.square(values.real, out=blocks.allocate(values.shape, np.float64))
    return squares + values.imag**2 if values.dtype.kind == "c" else squares


def _column_sums(block: Block, values: np.ndarray) -> np.ndarray:
    if sp.issparse(block):
        return with_values(block, values).T @ np.ones(block.shape[0])
    sums: np.ndarray = values.sum(axis=0)
    return sums


def column_squares(block: Block) -> np.ndarray | None:
    """Each column's sum of squares; None if they overflow or underflow, or are not finite."""
    try:
        with np.errstate(over="raise", under="raise", invalid="ignore"):
            squares = _column_sums(block, _squared(blocks.values(floating(block))))
    except FloatingPointError:
        return None
    return squares if np.isfinite(squares).all() else None


@dataclasses.dataclass
class Norms:
    """The norms of columns, as fraction·2^exponent. A zero column has the fraction 0."""

    fraction: np.ndarray
    exponent: np.ndarray

    @classmethod
    def zeros(cls, width: int) -> Norms:
        return cls(np.zeros(width), np.full(width, _NO_EXPONENT, np.int32))

    @classmethod
    def of(cls, block: Block) -> Norms:
        norms = cls.zeros(block.shape[1])
        norms.include(block)
        return norms

    @classmethod
    def from_squares(cls, squares: np.ndarray, exponent: np.ndarray | int = 0) -> Norms:
        """From the sums of the squares of columns that were divided by 2^exponent."""
        fraction, more = np.frexp(np.sqrt(squares))
        return cls(fraction, np.where(fraction != 0, exponent + more, _NO_EXPONENT))

    @classmethod
    def from_array(cls, array: np.ndarray) -> Norms:
        return cls(array[:, 0].copy(), array[:, 1].astype(np.int32))

    def to_array(self) -> np.ndarray:
        return np.column_stack([self.fraction, self.exponent])

    def __getitem__(self, columns: slice | np.ndarray) -> Norms:
        """A view of some columns' norms."""
        return Norms(self.fraction[columns], self.exponent[columns])

    def include(self, block: Block) -> None:
        """Count further rows of the columns, in place. Their entries must be finite."""
        if (squares := column_squares(block)) is not None:
            self.merge(Norms.from_squares(squares))
            return
        values = blocks.values(floating(block))
        sizes = np.maximum(np.abs(values.real), np.abs(values.imag))
        if sp.issparse(block):
            largest = np.zeros(block.shape[1])
            np.maximum.at(largest, block.indices, sizes)
        else:
            largest = sizes.max(axis=0)
        exponent = np.frexp(largest)[1]
        with np.errstate(under="ignore"):
            squares = _column_sums(block, _squared(ldexp(values, -by_column(block, exponent))))
        self.merge(Norms.from_squares(squares, exponent))

    def merge(self, other: Norms) -> None:
        """Count the rows that `other` counted, in place."""
        exponent = np.maximum(self.exponent, other.exponent)
        mine, theirs = (ldexp(n.fraction, n.exponent - exponent) for n in (self, other))
        with np.errstate(under="ignore"):
            self.fraction[:] = np.hypot(mine, theirs)
        self.exponent[:] = exponent

    @functools.cached_property
    def _factors(self) -> np.ndarray | None:
        """The inverse norms, unless some are too large or small to be plain floats."""
        used = self.fraction != 0
        if (np.abs(self.exponent[used]) > _MODERATE_EXPONENT).any():
            return None
        return 1 / np.where(used, ldexp(self.fraction, self.exponent), 1)

    def divide(self, block: Block) -> Block:
        """The block with its columns divided by these norms, which must be final."""
        with np.errstate(under="ignore", invalid="ignore"):
            if self._factors is None:
                scaled = ldexp(blocks.values(floating(block)), -by_column(block, self.exponent))
                scaled /= by_column(block, np.where(self.fraction != 0, self.fraction, 1))
            else:
                values = blocks.values(loadable(block))
                scaled = blocks.allocate(values.shape, np.result_type(values, self._factors))
                if sp.issparse(block):
                    loops.scale_entries(values, block.indices, self._factors, scaled)
                else:
                    np.multiply(values, self._factors, out=scaled)
        return with_values(block, scaled)


def restore(
    block: Block, rows: Norms, cols: Norms, noise: float, dtype: Any, mixed: bool = True
) -> Block:
    """A block of the product from that of the scaled operands.

    If blocks were `mixed`, their interference cancels only to rounding, so what lies within
    `noise` of zero is set to zero. Otherwise that is done only where the noise would overflow.
    """
    scaled = blocks.values(block)
    with np.errstate(under="ignore"):
        values = scaled * by_row(block, rows.fraction)
        values *= by_column(block, cols.fraction)
    values = ldexp(values, by_row(block, rows.exponent) + by_column(block, cols.exponent))
    values[(np.abs(scaled) <= noise) & (mixed or ~np.isfinite(values))] = 0
    return with_values(block, np.rint(values) if np.dtype(dtype).kind == "i" else values)
