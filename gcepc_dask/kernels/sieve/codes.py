"""Vectors as a sieve holds them, and the margin by which their codes may be off."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gcepc_storage.compiled.intrinsics import add_in_any_order
from gcepc_storage.compiled.jit import compiled
from gcepc_storage.memory import blocks

from ..geometry import Geometry
from .patch import CUT, HEIGHT, RESTS, TERM, WEIGHT, WIDTH

_CODE_NORM = 32_000
"""Of every code, but for rounding. So no position exceeds 16 bits, and no sum of products 32."""
SLACK = 2.0**-19
"""Covers the dozen roundings to single precision in a stage's test, relative to its terms."""
UNDERFLOW = 1e-36
"""Covers what that test loses below the range of single precision."""

_STAGES = 8
_SHORTEST_STAGE = 8
"""In steps of two positions. The test after a stage costs about as much as six."""
_CELL_SIZE, _MOST_CELLS, _PIVOT_LENGTH = 96, 256, 64
_CHUNK_VALUES = 2**17
_CENTRE_SAMPLE, _AXES_SAMPLE = 128, 2048
_VECTORS_PER_AXIS = 12
"""With fewer on either side, turning them costs more than it saves."""


class Vectors(NamedTuple):
    values: np.ndarray
    """A row for each, in single precision if that loses nothing."""
    geometry: Geometry


@dataclasses.dataclass(frozen=True)
class Frame:
    """The coordinates of codes. Any would give the same answer; good ones give it sooner."""

    centre: np.ndarray
    """Distances are the same from any origin, and the margin is least from a near one."""
    axes: np.ndarray | None = None
    pivots: np.ndarray | None = None
    """The leading positions of a direction for each cell, as columns."""

    @classmethod
    def suiting(cls, sides: Sequence[Vectors], is_distance: bool, with_cells: bool) -> Frame:
        length = sides[0].values.shape[1]
        frame = cls(np.zeros(length))
        if is_distance:
            sample = np.nan_to_num(_sample(sides[-1], _CENTRE_SAMPLE).values, posinf=0, neginf=0)
            frame = cls(np.median(sample.astype(float), axis=0))
        fewest = min(len(side.values) for side in sides)
        if fewest < _VECTORS_PER_AXIS * length:
            return frame
        sample = np.concatenate([frame.directions(_sample(x, _AXES_SAMPLE))[0] for x in sides])
        axes = np.linalg.eigh((sample.T @ sample).astype(float)).eigenvectors[:, ::-1]
        axes = np.ascontiguousarray(axes, np.float32)
        cells = min(fewest // _CELL_SIZE, _MOST_CELLS) if with_cells else 0
        pivots = _pivots(sample @ axes[:, :_PIVOT_LENGTH], cells) if cells > 1 else None
        return cls(frame.centre, axes, pivots)

    def cells(self, directions: np.ndarray) -> np.ndarray:
        if self.pivots is None:
            return np.zeros(len(directions), np.intp)
        cells: np.ndarray = (directions[:, :_PIVOT_LENGTH] @ self.pivots).argmax(axis=1)
        return cells

    def directions(self, vectors: Vectors) -> tuple[np.ndarray, np.ndarray]:
        """The vectors at the norm of a code, and their own norms times their gains."""
        found, norms = np.empty(vectors.values.shape, np.float32), np.empty(len(vectors.values))
        _directions(vectors.values, vectors.geometry, self.centre, found, norms)
        return found if self.axes is None else found @ self.axes, norms

    @functools.cached_property
    def stops(self) -> np.ndarray:
        """The step at which each stage ends."""
        steps = -(-len(self.centre) // 2)
        stages = 1 if self.axes is None else min(_STAGES, max(1, steps // _SHORTEST_STAGE))
        return np.arange(1, stages + 1) * steps // stages

    @property
    def margin(self) -> float:
        """The most by which the product of two codes misses their vectors' cosine.

        A code is off by half a unit in each position. Turning it adds a sum's rounding to each.
        """
        length = len(self.centre)
        turning = 0 if self.axes is None else 1.01 * (length + 2) * 2.0**-24
        error = math.sqrt(length) * (0.5 / _CODE_NORM + turning) + 2.0**-23
        return 2 * error + error**2 + SLACK


def _pivots(sample: np.ndarray, count: int) -> np.ndarray:
    """By two steps of k-means, and in an order in which each is near the one before it."""
    pivots = sample[:: len(sample) // count][:count].copy()
    for _ in range(2):
        pivots /= np.maximum(np.linalg.norm(pivots, axis=1, keepdims=True), 1)
        np.add.at(pivots, (sample @ pivots.T).argmax(axis=1), sample)
    pivots /= np.maximum(np.linalg.norm(pivots, axis=1, keepdims=True), 1)
    likeness, chain = pivots @ pivots.T, [0]
    while len(chain) < count:
        likeness[:, chain[-1]] = -np.inf
        chain.append(int(likeness[chain[-1]].argmax()))
    return np.ascontiguousarray(pivots[chain].T)


def _part(vectors: Vectors, chosen: slice) -> Vectors:
    *arrays, limit = vectors.geometry
    shift, scale, offset, gain = (np.ascontiguousarray(x[chosen]) for x in arrays)
    return Vectors(
        np.ascontiguousarray(vectors.values[chosen]), Geometry(shift, scale, offset, gain, limit)
    )


def _sample(vectors: Vectors, size: int) -> Vectors:
    return _part(vectors, slice(None, None, -(-len(vectors.values) // size)))


@compiled
def _directions(values: Any, geometry: Any, centre: Any, found: Any, norms: Any) -> None:
    for i in range(len(values)):
        vector, direction, squares = values[i], found[i], 0.0
        shift, scale = geometry.shift[i], geometry.scale[i]
        mean = geometry.offset[i] / math.sqrt(len(centre))
        for at in range(len(centre)):
            value = (vector[at] - centre[at] - shift) * scale - mean
            squares = add_in_any_order(squares, value * value)
        norms[i] = math.sqrt(squares) * geometry.gain[i]
        if not 0 < squares < math.inf:
            direction[:] = 0
            continue
        factor = _CODE_NORM / math.sqrt(squares)
        for at in range(len(centre)):
            direction[at] = ((vector[at] - centre[at] - shift) * scale - mean) * factor


@compiled
def _round(directions: Any, stops: Any, margin: float, first: int, codes: Any, terms: Any) -> None:
    """The margin goes into the rests, since √(r² + m)·√(s² + m) ≥ r·s + m."""
    for i in range(len(directions)):
        direction, code, squares = directions[i], codes[first + i], margin * _CODE_NORM**2
        for at in range(len(direction)):
            code[at] = np.int32(np.rint(direction[at]))
        for stage in range(len(stops) - 1, -1, -1):
            terms[RESTS + stage, first + i] = math.sqrt(squares)
            part, total = code[2 * stops[max(stage - 1, 0)] : 2 * stops[stage]], np.int32(0)
            for at in range(len(part)):
                total = np.int32(total + np.int32(part[at]) * np.int32(part[at]))
            squares += total


class Coded:
    """Some vectors with their codes, which are sorted by cell and padded to whole patches."""

    def __init__(self, vectors: Vectors, frame: Frame) -> None:
        self.vectors, self.count = vectors, len(vectors.values)
        padded = self.count + -self.count % math.lcm(HEIGHT, WIDTH)
        codes = blocks.allocate((padded, 2 * int(frame.stops[-1])), np.int16)
        self._terms = np.zeros((RESTS + len(frame.stops), padded), np.float32)
        self._norms = np.full(padded, np.nan)
        cells = np.full(padded, _MOST_CELLS, np.int16)
        for chunk in blocks.steps(range(self.count), max(1, _CHUNK_VALUES // codes.shape[1])):
            own = blocks.as_slice(chunk)
            directions, self._norms[own] = frame.directions(_part(vectors, own))
            _round(directions, frame.stops, frame.margin, chunk.start, codes, self._terms)
            cells[own] = frame.cells(directions)
        self.order = np.argsort(cells, kind="stable")
        """The vector at each place among the codes."""
        self.codes, self.cells = codes.view(np.int32), cells[self.order]
        if frame.pivots is not None:
            room = blocks.allocate(self.codes.shape, np.int32)
            self.codes = self.codes.take(self.order, axis=0, out=room, mode="clip")
            self._terms, self._norms = self._terms[:, self.order], self._norms[self.order]
        self.longest = float(self._norms.max(where=np.isfinite(self._norms), initial=0))

    def packed(self) -> np.ndarray:
        """The codes as a patch reads its columns: step by step, for 16 of them at a time."""
        groups = self.codes.reshape(-1, WIDTH, self.codes.shape[1]).transpose(0, 2, 1)
        packed = blocks.allocate(groups.shape, np.int32)
        packed[:] = groups
        return packed

    def terms(self, unit: float, is_distance: bool) -> np.ndarray:
        """A new table of terms for norms of at most `unit`, whose cuts nothing reaches.

        The test is of the dot product, or for distances of minus half their square.
        """
        terms, norms = self._terms.copy(), self._norms / unit
        has_entries = np.isfinite(norms) & (is_distance | (norms > 0))
        norms = np.where(has_entries, norms, 0)
        with np.errstate(under="ignore"):
            terms[CUT], terms[WEIGHT] = np.inf, norms / _CODE_NORM
            terms[TERM] = np.where(has_entries, is_distance * (1 - SLACK) * norms**2 / 2, np.inf)
        return terms
