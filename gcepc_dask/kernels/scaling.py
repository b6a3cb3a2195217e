"""Column norms, and scaling by them, at any magnitude that floating point can hold.

Mixing adds columns together, so a small one would drown in a large one's rounding. Scaled to
norm 1 they all weigh the same, and an error of the product is relative to ‖a_i‖·‖b_j‖.
"""

from __future__ import annotations

import dataclasses
import functools

import numpy as np
import scipy.sparse as sp

from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block, by_column, by_row, with_values

from . import loops

_MODERATE_EXPONENT = 900
_EXACT_INTEGERS = 2**53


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


def loadable_rows(rows: blocks.CsrArrays) -> blocks.CsrArrays:
    """The same for CSR arrays, whose values may also stay the small counts of a packed store."""
    is_small = rows.values.dtype in (np.uint8, np.uint16)
    return rows if is_small else rows._replace(values=loadable(rows.values))


def exceeds_float(values: np.ndarray) -> bool:
    """Whether these are integers with more digits than float64 has."""
    if values.dtype.kind not in "iu" or values.dtype.itemsize < 8:
        return False
    return bool(max(-int(values.min(initial=0)), int(values.max(initial=0))) > _EXACT_INTEGERS)


def lost_digits(integers: np.ndarray) -> np.ndarray:
    """What turning 64-bit integers into float64 takes off each."""
    low = integers & 2047
    lost: np.ndarray = ((integers - low).astype(float) - integers.astype(float)) + low
    return lost


@dataclasses.dataclass
class Norms:
    """The norms of columns, as fraction·2^exponent. A zero column has the fraction 0."""

    fraction: np.ndarray
    exponent: np.ndarray

    @classmethod
    def from_squares(cls, squares: np.ndarray, exponent: np.ndarray | int = 0) -> Norms:
        """From the sums of the squares of columns that were divided by 2^exponent."""
        fraction, more = np.frexp(np.sqrt(squares))
        return cls(fraction, np.where(fraction != 0, exponent + more, 0).astype(np.int32))

    def __getitem__(self, columns: slice | np.ndarray) -> Norms:
        """A view of some columns' norms."""
        part = Norms(self.fraction[columns], self.exponent[columns])
        if self.are_moderate:
            part.are_moderate, part.inverses = True, self.inverses[columns]
        return part

    @functools.cached_property
    def are_moderate(self) -> bool:
        """Whether the norms and their inverses can be plain floats."""
        return bool(np.abs(self.exponent).max(initial=0) <= _MODERATE_EXPONENT)

    @functools.cached_property
    def inverses(self) -> np.ndarray:
        """Of moderate norms; 1 for a zero column."""
        return 1 / np.where(self.fraction != 0, self.to_floats(), 1)

    def to_floats(self) -> np.ndarray:
        return ldexp(self.fraction, self.exponent)

    def divide(self, block: Block) -> Block:
        """A new block, with the columns divided by these norms."""
        with np.errstate(under="ignore", invalid="ignore"):
            if not self.are_moderate:
                scaled = ldexp(blocks.values(floating(block)), -by_column(block, self.exponent))
                scaled /= by_column(block, np.where(self.fraction != 0, self.fraction, 1))
                return with_values(block, scaled)
            values = blocks.values(loadable(block))
            scaled = blocks.allocate_like(values, np.result_type(values, self.inverses))
            if sp.issparse(block) and block.format == "csr":
                loops.scale_entries(values, block.indices, self.inverses, scaled)
            else:
                np.multiply(values, by_column(block, self.inverses), out=scaled)
        return with_values(block, scaled)


@dataclasses.dataclass(frozen=True)
class Noise:
    """What rounding may have done to the sums of scaled columns."""

    level: float = 0.0
    mixed: bool = False
    """Whether blocks were mixed, so that what lies within `level` of zero is their interference."""
    integral: bool = False
    """Whether the true sums are integers, so that rounding to the nearest gives them back."""


def restore(block: Block, rows: Norms, cols: Norms, noise: Noise) -> Block:
    """A block of the product from that of the scaled operands.

    What lies within the noise of zero is set to zero if blocks were mixed, or if it would overflow.
    """
    scaled = blocks.values(block)
    with np.errstate(under="ignore", invalid="ignore"):
        values = scaled * by_row(block, rows.fraction)
        values *= by_column(block, cols.fraction)
    values = ldexp(values, by_row(block, rows.exponent) + by_column(block, cols.exponent))
    values[(np.abs(scaled) <= noise.level) & (noise.mixed or ~np.isfinite(values))] = 0
    return with_values(block, np.rint(values) if noise.integral else values)
