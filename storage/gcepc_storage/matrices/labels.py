"""The names of a matrix's rows or columns."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..messages import brief


class Labels:
    """One name for each line of an axis, read when it is first needed.

    Parameters
    ----------
    read
        Gives the names as one PyArrow array of `large_string` or `int64`, without nulls.
    keyed
        Whether they come from a table. They are then distinct and sorted, and two operands that
        both have such names are joined by them. Otherwise they may repeat, and only describe.
    """

    def __init__(self, length: int, read: Callable[[], Any], keyed: bool = False) -> None:
        self.length, self._read, self.keyed = length, read, keyed

    @classmethod
    def of(cls, names: Any, keyed: bool = False) -> Labels:
        """From a PyArrow array that is in memory."""
        return cls(len(names), functools.partial(_itself, names), keyed)

    @functools.cached_property
    def arrow(self) -> Any:
        return self._read()

    def find(self, name: str) -> np.ndarray:
        """The positions of a name, which for integers is written in digits."""
        import pyarrow.compute as pc

        found: np.ndarray = pc.indices_nonzero(
            pc.equal(self.arrow.cast("large_string"), name)
        ).to_numpy()
        return found.astype(np.int64)

    def positions(self, names: Sequence[str], axis: str) -> np.ndarray:
        """Of names that must each be there once."""
        import pyarrow as pa
        import pyarrow.compute as pc

        wanted = pa.array(names, pa.large_string()).dictionary_encode()
        matches = pc.index_in(self.arrow.cast("large_string"), wanted.dictionary)
        lines = pc.indices_nonzero(matches.is_valid()).to_numpy().astype(np.int64)
        numbers, asked = matches.drop_null().to_numpy(), wanted.indices.to_numpy()
        counts = np.bincount(numbers, minlength=len(wanted.dictionary))[asked]
        for at in np.flatnonzero(counts != 1).tolist():
            raise KeyError(f"{counts[at] or 'No'} {axis}s have the label {brief(names[at])}.")
        found: np.ndarray = lines[np.argsort(numbers)][asked]
        return found

    def to_numpy(self) -> np.ndarray:
        """As int64, or as `str` objects."""
        names: np.ndarray = self.arrow.to_numpy(zero_copy_only=False)
        return names


def end_to_end(lists: Sequence[Any]) -> Any:
    """Arrow arrays of names as one. Numbers become text if any other list holds text."""
    import pyarrow as pa

    if len({names.type for names in lists}) > 1:
        lists = [names.cast(pa.large_string()) for names in lists]
    return pa.concat_arrays(lists or [pa.array([], pa.large_string())])


def same_names(first: Labels, second: Labels) -> bool:
    """Whether two lists hold equal names in the same order, with equal as in `name_keys`."""
    if first is second or first.length != second.length:
        return first is second
    from .spelling import comparable

    left, right = comparable(first.arrow, second.arrow)
    return bool(left.equals(right))


def is_reordering(first: Labels, second: Labels) -> bool:
    """Whether two lists hold the same names, in different orders."""
    if first.length != second.length:
        return False
    left, right = name_keys(first, second)
    return not np.array_equal(left, right) and np.array_equal(np.sort(left), np.sort(right))


def numbering(length: int) -> Labels:
    """0, 1, 2, …, as a frame or AnnData has them by default."""
    import pyarrow as pa

    return Labels.of(pa.array(np.arange(length, dtype=np.int64)))


def name_keys(first: Labels, second: Labels) -> tuple[np.ndarray, np.ndarray]:
    """A number for each name of two lists, which is the same for equal names.

    Numbers and times are equal by their values: 7 is 7.00, but not 007. Names may repeat.
    """
    import pyarrow as pa

    from .spelling import comparable

    both = pa.concat_arrays(comparable(first.arrow, second.arrow)).dictionary_encode()
    keys = both.indices.to_numpy().astype(np.int64)
    return keys[: first.length], keys[first.length :]


def equal_names(first: Labels, second: Labels) -> tuple[np.ndarray, np.ndarray]:
    """The positions (i, j) of all pairs of equal names, sorted by i and then by j."""
    left, right = name_keys(first, second)
    # The positions in `second`, grouped by name. Each i takes the whole group of its name.
    grouped = np.argsort(right, kind="stable")
    sizes = np.bincount(right, minlength=left.max(initial=0) + 1)
    counts, group_ends = sizes[left], np.cumsum(sizes)[left]
    rows = np.repeat(np.arange(first.length), counts)
    return rows, grouped[np.arange(len(rows)) + (group_ends - np.cumsum(counts))[rows]]


def _itself(names: Any) -> Any:
    return names
