"""Where a task's sums come from: a method's arithmetic, or what earlier tasks stored."""

from __future__ import annotations

import abc
import dataclasses
import enum
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gcepc_storage.memory import blocks
from gcepc_storage.memory.blocks import Block, without_zeros
from gcepc_storage.store.stored_matrix import StoredMatrix

from ..kernels.combine import weighted_sum
from ..kernels.pairs import Pairs
from ..kernels.quotient import Quotient
from ..kernels.rules import STRIP_BYTES
from ..kernels.selection import Rule
from .checkpoints import Checkpoint
from .shares import Share
from .slabs import Arithmetic, slabs


class Pruning(NamedTuple):
    """What the metric and the collector will do with a part, so that sums can be left out."""

    rule: Rule
    floors: np.ndarray
    quotient: Quotient


class Part(NamedTuple):
    """A window of a tile, counted from its corner."""

    rows: range
    cols: range
    pairs: Callable[[], Pairs]
    """Like the next, only for a tile that is selected."""
    pruning: Callable[[], Pruning]
    checkpoint: Checkpoint
    """For sums whose first strip comes only when nearly all the work is done."""


class Cut(enum.Enum):
    """Asks for a part in two halves, since it does not fit."""

    ROWS = enum.auto()
    COLUMNS = enum.auto()


class Sums(abc.ABC):
    @abc.abstractmethod
    def of(self, part: Part) -> Iterator[Block] | Cut:
        """The part's sums in strips, from top to bottom. Each strip may overwrite the last.

        Only a tile that is selected may be cut, and may lack sums that will not be kept.
        """


@dataclasses.dataclass(frozen=True)
class WeightedSums(Sums):
    """The weighted sum of stored responses, which is the whole of decoding."""

    arithmetic: Arithmetic
    terms: Sequence[tuple[float, StoredMatrix]]

    def of(self, part: Part) -> Iterator[Block]:
        working, width = self.arithmetic.working, len(part.cols)
        sparse = all(response.sparse for _, response in self.terms)
        if sparse:
            sources = [Share.window(response) for _, response in self.terms]
            limit = min(self.arithmetic.slab_bytes, len(sources) * STRIP_BYTES)
            strips = slabs(part.rows, sources, limit)
        else:
            strips = blocks.steps(part.rows, max(1, STRIP_BYTES // (width * working.itemsize)))
        for rows in strips:
            terms = ((weight, response.read(rows, part.cols)) for weight, response in self.terms)
            total = weighted_sum(terms, (len(rows), width), working, sparse)
            yield without_zeros(total) if sparse else total


@dataclasses.dataclass(frozen=True)
class Candidates(Sums):
    """The best entries of each tile in some `rows` of the answer, to select among."""

    stored: StoredMatrix
    rows: range
    slab_bytes: int

    def of(self, part: Part) -> Iterator[Block]:
        rows = self.rows[blocks.as_slice(part.rows)]
        for slab in self.stored.slabs(rows, part.cols, self.slab_bytes):
            yield self.stored.read(slab, part.cols)
