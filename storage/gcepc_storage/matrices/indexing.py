"""What `matrix[rows, columns]` asks to be read, and what is then left to NumPy or SciPy."""

from __future__ import annotations

import operator
from typing import Any, NamedTuple

import numpy as np

from .labels import Labels

Lines = range | np.ndarray
"""Rows or columns, rising and without repeats."""


class Index(NamedTuple):
    lines: Lines
    key: Any
    """Gives what was asked for, from a block of just those lines."""


def parse(key: Any, shape: tuple[int, int], labels: tuple[Labels | None, ...]) -> list[Index]:
    parts = list(key) if isinstance(key, tuple) else [key]
    if dots := [at for at, part in enumerate(parts) if part is Ellipsis]:
        parts[dots[0] : dots[0] + 1] = [slice(None)] * (3 - len(parts))
    if len(parts) > 2:
        raise IndexError(f"A matrix has 2 axes, and {len(parts)} indices were given.")
    parts += [slice(None)] * (2 - len(parts))
    return list(map(_index, parts, shape, labels, ("row", "column")))


def _index(key: Any, length: int, labels: Labels | None, axis: str) -> Index:
    if isinstance(key, slice):
        span = range(*key.indices(length))
        rising = span[::-1] if span.step < 0 else span
        lines = rising if rising.step == 1 else np.arange(rising.start, rising.stop, rising.step)
        return Index(
            lines if len(lines) else range(0), slice(None, None, -1 if span.step < 0 else 1)
        )
    found = positions(key, length, labels, axis)
    distinct, places = np.unique(found, return_inverse=True)
    return Index(distinct, places.reshape(found.shape) if found.ndim else 0)


def positions(key: Any, length: int, labels: Labels | None, axis: str) -> np.ndarray:
    """From numbers, which may count from the end, from a boolean mask, or from labels as text."""
    found = np.asarray(key)
    if found.dtype.kind in "UTO" and all(isinstance(x, str) for x in found.flat) and found.size:
        if labels is None:
            raise KeyError(f"The matrix has no {axis} labels, so {found.flat[0]!s:.60} is none.")
        return labels.positions(list(map(str, found.flat)), axis).reshape(found.shape)
    if found.dtype.kind == "b" and found.ndim:
        if found.shape != (length,):
            raise IndexError(f"The mask has the shape {found.shape}, for {length:,} {axis}s.")
        return np.flatnonzero(found)
    if found.size and found.dtype.kind not in "iu":
        raise IndexError(
            f"{axis.capitalize()}s go by integers, slices, lists or labels, not {key!r:.60}."
        )
    if (wrong := (found < -length) | (found >= length)).any():
        hint = " To go by its label, pass that as text." if labels else ""
        first = operator.index(found[wrong].flat[0])
        raise IndexError(f"There is no {axis} {first}: the matrix has {length:,}.{hint}")
    found = found.astype(np.int64)
    return np.where(found < 0, found + length, found)


def arranged(block: Any, rows: Any, cols: Any) -> Any:
    """Apply the keys. SciPy fails on a list beside a reversed slice, so slices go first."""
    whole = slice(None)
    if isinstance(rows, slice) and rows.step < 0:
        block = block[rows]
    if isinstance(cols, slice) and cols.step < 0:
        block = block[:, cols]
    keys = [whole if isinstance(key, slice) else key for key in (rows, cols)]
    return block if all(key is whole for key in keys) else block[tuple(keys)]


def span_of(lines: Lines) -> range:
    """From the first to the last."""
    return range(int(lines[0]), int(lines[-1]) + 1) if len(lines) else range(0)


def within(lines: Lines, span: range) -> tuple[Lines, slice]:
    """Those of `lines` in `span`, counted from its start, and their places among `lines`."""
    if isinstance(lines, range):
        low, high = (min(max(end - lines.start, 0), len(lines)) for end in (span.start, span.stop))
        part = lines[low:high]
        return range(part.start - span.start, part.stop - span.start), slice(low, high)
    low, high = np.searchsorted(lines, [span.start, span.stop]).tolist()
    return lines[low:high] - span.start, slice(low, high)


def runs(lines: Lines, gap: int) -> list[range]:
    """Ranges that hold all `lines`, and no gap longer than `gap`."""
    if isinstance(lines, range) or not len(lines):
        return [span_of(lines)] if len(lines) else []
    return [span_of(part) for part in np.split(lines, np.flatnonzero(np.diff(lines) > gap) + 1)]


def picked(block: Any, rows: Lines, cols: Lines) -> Any:
    """Some rows and columns of a block."""
    for axis, lines in enumerate((rows, cols)):
        if len(lines) < block.shape[axis]:
            key = slice(lines.start, lines.stop) if isinstance(lines, range) else lines
            block = block[:, key] if axis else block[key]
    return block
