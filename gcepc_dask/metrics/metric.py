"""The interface of a metric."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar, Generic, Self, TypeVar

import numpy as np

from gcepc_storage.matrices.matrix import Matrix
from gcepc_storage.matrices.profile import Profile
from gcepc_storage.memory.blocks import Block

from ..kernels.geometry import Geometry
from ..kernels.quotient import Quotient
from ..kernels.scaling import Noise, Norms
from ..kernels.statistics import Statistics
from .vectors import Vectors


@dataclasses.dataclass(frozen=True)
class Columns:
    """What a metric needs to know of some columns. Every field has a value for each."""

    norms: Norms

    @staticmethod
    def of_norm_one(statistics: Statistics) -> Columns:
        """One that holds NaN or infinity becomes NaN."""
        squares = statistics.spoiled(statistics.squares)
        return Columns(Norms.from_squares(squares, statistics.exponent))

    def __getitem__(self, part: slice | np.ndarray) -> Self:
        fields = dataclasses.fields(self)
        return type(self)(*(getattr(self, field.name)[part] for field in fields))

    def prepare(self, block: Block) -> Block:
        """Some rows of the columns, dense, CSR or CSC, as they are multiplied."""
        return self.norms.divide(block)

    @property
    def filled(self) -> np.ndarray:
        """The places of the columns whose zeros `prepare` turns into other values."""
        return np.empty(0, np.intp)


C = TypeVar("C", bound=Columns)


@dataclasses.dataclass(frozen=True)
class Metric(abc.ABC, Generic[C]):
    """In the methods, `down` and `across` are the columns of A and of B that make a block."""

    name: ClassVar[str]
    symmetric: ClassVar[bool]
    """Whether exchanging the two vectors leaves the entry as it is."""
    fills_zeros: ClassVar[bool] = False
    """Whether vectors that have no position in common have an entry too."""
    is_the_sum: ClassVar[bool] = False
    """Whether the entry is the plain sum, of any dtype, and needs no statistics of the columns."""
    counts_positions: ClassVar[bool] = False
    """Whether values matter only as zero or not, so that the sums are whole numbers."""
    is_distance: ClassVar[bool] = False
    """Whether the smallest entries are the best, 0 among them, each within `rtol` of itself."""
    reads_vectors: ClassVar[bool] = False
    """Whether it must `revise` its entries. If not, it must be able to `unfinish` them."""
    skips_gaps: ClassVar[bool] = False
    """Whether NaN and infinity count as missing values, so that prepared columns are finite."""
    least_length: ClassVar[int] = 0
    """Of the vectors."""
    magnification: ClassVar[int] = 1
    """How many times the sums' error may grow on its way into an entry."""
    error_scale: ClassVar[str] = ""
    """In words, what an entry's error is relative to; nothing if entries lie between −1 and 1."""

    shrinks: ClassVar[bool] = False
    """Whether it has a denominator to which `shrink` is added."""

    shrink: float = 0.0

    @abc.abstractmethod
    def columns(self, statistics: Statistics, mixed: bool) -> C:
        """If blocks are `mixed`, the prepared columns must have the norm 1."""

    @abc.abstractmethod
    def finish(self, sums: Block, down: C, across: C, noise: Noise) -> Block:
        """The entries, from the sums of the prepared columns, which may be overwritten."""

    @property
    def qualifiers(self) -> tuple[str, ...]:
        """In words, what tells it from another metric of its name."""
        return (f"shrink={self.shrink!r}",) if self.shrink else ()

    def operand(self, matrix: Matrix) -> Matrix:
        """The matrix whose columns are compared in place of those of this one."""
        return matrix

    def revise(self, entries: Block, down: C, across: C, vectors: Vectors, doubt: float) -> None:
        """Replace the finished entries that the sums cannot give, from the vectors themselves.

        `doubt` is the error of a sum over the error that an entry may have.
        """
        raise NotImplementedError

    def unfinish(self, entries: Block, down: C, across: C) -> Block:
        """The sums that entries came from, for `verify`. One that none can give is infinite."""
        raise NotImplementedError

    def scales(self, columns: C) -> Norms:
        """An entry's error is relative to its row's times its column's."""
        return Norms.from_squares(np.ones(len(columns.norms.fraction)))

    def largest_scale(self, a: Profile, b: Profile) -> float:
        """No entry, and no product of two `scales`, exceeds this."""
        return 1.0

    def undefined(self, columns: C) -> np.ndarray:
        """Which columns have NaN for every entry, though their values are finite."""
        return np.zeros(len(columns.norms.fraction), bool)

    def least_sums(self, down: C, across: C, merit: float, absolute: bool) -> np.ndarray:
        """If it fills zeros: for each row, a sum below which no entry reaches `merit`.

        With `absolute`, both are magnitudes.
        """
        return np.full(len(down.norms.fraction), -np.inf)

    def quotient(self, down: C, across: C) -> Quotient:
        """How entries follow from sums, for pruning. One that fills zeros is not asked."""
        return Quotient()

    @property
    def has_geometry(self) -> bool:
        """Whether `geometry` gives its entries; or for a distance, whether it is Euclid's."""
        return False

    def geometry(self, columns: C) -> Geometry:
        """For columns of moderate size."""
        return Geometry.plain(len(columns.norms.fraction))

    @property
    def is_a_product(self) -> bool:
        """Whether the matrix of the entries can multiply vectors without being formed."""
        return True

    def times(
        self, columns: C, gram: Callable[[np.ndarray], np.ndarray], x: np.ndarray
    ) -> np.ndarray:
        """That matrix times `x`, where `gram` multiplies by the sums of the prepared columns."""
        return gram(x)
