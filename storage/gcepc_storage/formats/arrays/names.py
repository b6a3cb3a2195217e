"""Labels from other tools' lists of names, which are read only when they are needed."""

from __future__ import annotations

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from ...matrices.labels import Labels, end_to_end
from ...memory import blocks
from ...messages import shortened
from .tree import as_text

Slices = Callable[[slice], np.ndarray]
"""Gives a part of a list of names: integers, or text as any type that NumPy has for it."""

_NAMES_PER_STEP = 2**18

_FIRST_LOOK = 256

_LONGEST_SCAN = 2**16
"""Of a longer list only the ends are looked at, since each name takes a microsecond."""


def are_positions(names: Slices, length: int) -> bool:
    """Whether the names are 0, 1, …, which tools write where there are none."""
    rest = range(length)[_FIRST_LOOK:]
    rest = rest if length <= _LONGEST_SCAN else rest[-_FIRST_LOOK:]
    for step in filter(None, (range(length)[:_FIRST_LOOK], rest)):
        found = names(blocks.as_slice(step)).tolist()
        spell: Any = {bytes: b"%d".__mod__, int: int}.get(type(found[0]), str)
        if found != list(map(spell, step)):
            return False
    return True


def in_steps(names: Slices, length: int) -> Iterator[np.ndarray]:
    return (names(blocks.as_slice(step)) for step in blocks.steps(range(length), _NAMES_PER_STEP))


def lazy_labels(length: int, read: Callable[[], Iterable[np.ndarray]], source: str) -> Labels:
    """Labels from the parts that `read` gives. If that fails, the numbers are still of use."""
    return Labels(length, functools.partial(_gathered, length, read, source))


def _gathered(length: int, read: Callable[[], Iterable[np.ndarray]], source: str) -> Any:
    import pyarrow as pa

    try:
        names = end_to_end([as_arrow(part) for part in read()])
        if len(names) == length:
            return names
        cause = f"there are {len(names):,}, not {length:,}"
    except MemoryError:
        raise
    except Exception as error:
        cause = shortened(str(error)).rstrip(".")
    warnings.warn(
        f"The names in {source} cannot be used, so positions stand for them: {cause}.", stacklevel=2
    )
    return pa.array(np.arange(length, dtype=np.int64))


def as_arrow(names: np.ndarray) -> Any:
    import pyarrow as pa

    if names.dtype.kind in "iu" and names.max(initial=0) <= np.iinfo(np.int64).max:
        return pa.array(names.astype(np.int64))
    listed = names.tolist()
    try:
        return pa.array(listed, pa.large_string()).fill_null("")
    except (pa.ArrowException, UnicodeError):
        texts = ("" if name is None else as_text(name) for name in listed)
        return pa.array([text.encode(errors="replace") for text in texts], pa.large_string())


def index_labels(index: Any) -> Labels | None:
    """The labels of a pandas index."""
    import pandas as pd

    if isinstance(index, pd.RangeIndex) and index.equals(pd.RangeIndex(len(index))):
        return None

    if index.dtype.kind in "mM":
        # All at once, since their spelling depends on the others: a date may need no time.
        return lazy_labels(len(index), lambda: [index.astype(str).to_numpy(object)], "the index")

    def names(span: slice) -> np.ndarray:
        part = index[span]
        if isinstance(part, pd.MultiIndex):
            return np.array(["_".join(map(str, levels)) for levels in part], object)
        if isinstance(part, pd.CategoricalIndex) and not index.hasnans:
            part = part.astype(part.categories.dtype)
        if part.dtype.kind in "iu" and not index.hasnans:
            return np.asarray(part, f"{part.dtype.kind}8")
        return np.where(part.isna(), np.array(None), part.to_numpy(object))

    # Sorting may leave both ends in place, and integers are quickly compared in full.
    in_order = index.dtype.kind not in "iu" or index.is_monotonic_increasing
    if in_order and are_positions(names, len(index)):
        return None
    return lazy_labels(len(index), lambda: in_steps(names, len(index)), "the index")


def integers_if_plain(names: Any) -> Any:
    """A PyArrow array of text, as int64 if that changes none of the names."""
    import pyarrow as pa
    import pyarrow.compute as pc

    # A cast is slow to refuse many texts, and the first few spare most lists a copy.
    digits = (pc.ascii_is_decimal(pc.ascii_ltrim(x, "-")) for x in (names[:_FIRST_LOOK], names))
    if len(names) and not any(found.false_count for found in digits):
        with contextlib.suppress(pa.ArrowInvalid):
            if (numbers := names.cast(pa.int64())).cast(names.type).equals(names):
                return numbers
    return names


def text_labels(names: Any) -> Labels | None:
    """From a PyArrow array of text. None if it is empty, or only counts 0, 1, 2, …."""
    names = integers_if_plain(names)
    counts = names.type == "int64" and np.array_equal(names, np.arange(len(names)))
    return Labels.of(names) if len(names) and not counts else None
