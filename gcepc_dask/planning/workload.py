"""What the planner is told: the operands in figures, the cluster, and the user's requirements."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable

import numpy as np

from gcepc_storage.errors import InputError
from gcepc_storage.matrices.matrix import DENSE_TILE_WIDTH, Matrix
from gcepc_storage.matrices.profile import Profile, Spread
from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.memory import blocks
from gcepc_storage.places.location import Location
from gcepc_storage.places.remote import REMOTE_READ_BYTES, REMOTE_WRITE_BYTES

from ..coding.scheme import Scheme
from ..query import Query

# So many take hours to hand out, and a gigabyte to list.
_MOST_TILES = 4_000_000


@dataclasses.dataclass(frozen=True)
class Operand:
    """One side of AᵀB, whose rows are the inner dimension, as the workers will find it."""

    name: str
    profile: Profile
    dtype: np.dtype
    sparse: bool
    grain: int
    """How many columns are read together, even if fewer are wanted."""
    column_major: bool = False
    read_overhead: int = 0
    remote: bool = False
    transposed: bool = False
    """Whether the user's matrix is the transpose of this, for naming positions in it."""

    @classmethod
    def of(cls, name: str, matrix: Matrix, profile: Profile, transposed: bool = False) -> Operand:
        """`matrix` or its transpose, once it is staged if it needs to be."""
        if isinstance(matrix, Windowed) and matrix.shared:
            view = matrix.transposed() if transposed else matrix
            grain, column_major, overhead = view.grain[1], view.column_major, view.read_overhead
        else:
            grain = matrix.shape[1] if matrix.sparse else min(matrix.shape[1], DENSE_TILE_WIDTH)
            grain, column_major, overhead = 1 if transposed else grain, transposed, 0
        return cls(
            name,
            profile.transposed() if transposed else profile,
            matrix.dtype,
            matrix.sparse,
            max(1, grain),
            column_major and matrix.sparse,
            overhead,
            remote=bool(matrix.location and not matrix.location.local),
            transposed=transposed,
        )

    @property
    def height(self) -> int:
        return self.profile.shape[0]

    @property
    def width(self) -> int:
        return self.profile.shape[1]

    @functools.cached_property
    def entries(self) -> int:
        return self.profile.entries

    @property
    def entry_bytes(self) -> int:
        return blocks.entry_bytes(self.dtype, self.sparse)


@dataclasses.dataclass(frozen=True)
class PairCounts:
    """Of what restricts the pairs of an answer. A count is None if that was not asked for."""

    in_mask: float | None = None
    of_equal_keys: float | None = None
    in_matrices: float = 0.0
    """The entries of `mask` and `exclude` together."""

    @property
    def listed(self) -> float | None:
        """The pairs that a task goes through, if it computes only wanted ones."""
        return self.of_equal_keys if self.in_mask is None else self.in_mask


@dataclasses.dataclass(frozen=True)
class Workload:
    a: Operand
    b: Operand
    gram: bool = False
    """Whether `b` is `a`, so that the product is symmetric."""
    query: Query = dataclasses.field(default_factory=Query)
    pairs: PairCounts = PairCounts()

    @property
    def sparse(self) -> bool:
        """Whether the sums are."""
        return self.a.sparse and self.b.sparse and not self.query.needs_every_sum

    @property
    def sparse_answer(self) -> bool:
        return self.sparse or self.query.selects

    @functools.cached_property
    def longest_row(self) -> float:
        """No row of the sums has more entries than this."""
        bound = self.a.profile.longest_column * self.b.profile.transposed().longest_column
        return float(min(bound, self.b.width) if self.sparse else self.b.width)

    @functools.cached_property
    def answer_entries(self) -> float:
        """A rough guess at what a threshold keeps is enough to choose a layout."""
        query, kept = self.query, self.product_entries
        kept = kept if self.pairs.listed is None else min(kept, self.pairs.listed)
        kept *= 1 if query.threshold is None else 0.05
        return min(kept, self.a.width * float(query.top_k)) if query.top_k else kept

    @property
    def shape(self) -> tuple[int, int]:
        return self.a.width, self.b.width

    @functools.cached_property
    def products(self) -> float:
        """The scalar multiplications in AᵀB, estimated from the counts of entries by row."""
        a, b = self.a.profile.rows, self.b.profile.rows
        return max(a.pairs(b), a.squares * self.gram)

    @functools.cached_property
    def product_entries(self) -> float:
        """The entries of AᵀB, if each pair of column bins fills at random."""
        if not self.sparse:
            return float(self.a.width) * self.b.width
        (a, a_widths), (b, b_widths) = (_by_density(x.profile.cols) for x in (self.a, self.b))
        cells = np.outer(a_widths, b_widths)
        share = np.outer(a / max(1, self.a.entries), b / max(1, self.b.entries))
        return float(-(cells * np.expm1(-self.products * share / np.maximum(cells, 1))).sum())


def _by_density(axis: Spread) -> tuple[np.ndarray, np.ndarray]:
    """The entries and lines of an axis, with bins of about the same density taken together."""
    widths = np.diff(axis.edges)
    classes = np.unique(
        np.round(8 * np.log2(axis.counts / np.maximum(widths, 1) + 1e-9)), return_inverse=True
    )[1]
    return np.bincount(classes, axis.counts), np.bincount(classes, widths)


@dataclasses.dataclass(frozen=True)
class Resources:
    """A cluster, running or described. `threads` and `memory` are those of its least worker."""

    workers: int
    threads: int
    memory: int
    buffers: int = 0
    """What each task may hold of requests to object stores that are under way."""

    def reaching(self, paths: Iterable[Location]) -> Resources:
        """The same, for tasks that read or write at these paths."""
        remote = not all(path.local for path in paths)
        return dataclasses.replace(self, buffers=(REMOTE_READ_BYTES + REMOTE_WRITE_BYTES) * remote)


@dataclasses.dataclass(frozen=True)
class Requirements:
    scheme: Scheme | None = None
    stragglers: int | None = None
    rtol: float = 1e-10
    tiles: tuple[int, int] | None = None
    share_workers: bool = False
    query: Query = dataclasses.field(default_factory=Query)

    def check(self) -> None:
        """Refuse requirements that contradict each other."""
        scheme, wanted = self.scheme, self.stragglers
        if self.tiles and self.tiles[0] * self.tiles[1] > _MOST_TILES:
            raise InputError(
                f"tiles={self.tiles} asks for {self.tiles[0] * self.tiles[1]:,} tiles, each with a "
                f"task and files of its own, and the most is {_MOST_TILES:,}. It counts the tiles "
                "down and across, and is not their size. Lower it, or leave it to the planner."
            )
        if scheme and self.tiles and (self.tiles[0] % scheme.k_a or self.tiles[1] % scheme.k_b):
            raise InputError(
                f"tiles={self.tiles} cannot be mixed {scheme.k_a} × {scheme.k_b} at a time. "
                "Make them multiples of k_a and k_b."
            )
        if scheme and wanted is not None and scheme.stragglers < wanted:
            raise InputError(
                f"{scheme} tolerates {scheme.stragglers} stragglers, not {wanted}. "
                "Raise groups, or lower stragglers."
            )

    def stragglers_on(self, workers: int) -> int:
        """How many of `workers` may stall, or an error if they are too few for the requirements."""
        scheme, wanted = self.scheme, self.stragglers
        if scheme:
            if scheme.workers > workers and not self.share_workers:
                raise InputError(
                    f"{scheme} needs {scheme.workers} workers, and there are {workers}. Add "
                    "workers, choose a smaller scheme, or let one worker play several with "
                    "share_workers=True (--share-workers)."
                )
            return scheme.stragglers // -(-scheme.workers // workers)
        if wanted is not None and wanted >= workers and not self.share_workers:
            raise InputError(
                f"stragglers={wanted} needs at least {wanted + 1} workers, and there are "
                f"{workers}. Add workers, or lower stragglers."
            )
        return min(1 if wanted is None else wanted, workers - 1)
