"""The names in an index column: collecting them, their order, and finding their positions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...matrices.labels import Labels
from ...matrices.spelling import TEXT, comparable

_FEW_NAMES = 2**14
"""PyArrow builds its hash table anew for each chunk. For more names than this, ours is faster."""

_SORTED_AT_A_TIME = 2**16


class Collector:
    """The distinct names among those that are added, in memory that depends on their number.

    `slack` times as many names still count as few, for a caller whose chunks take far longer.
    """

    def __init__(self, slack: int = 1) -> None:
        self._most_few = slack * _FEW_NAMES
        self._few = pa.array([], TEXT)
        self._many: Any = None

    def add(self, names: pa.Array) -> None:
        if self._many:
            self._many.add(names)
            return
        self._few = pc.unique(pa.chunked_array([self._few, names]))
        if len(self._few) > self._most_few:
            from .hashing import NameTable

            self._many = NameTable(self._few)

    def labels(self) -> Labels:
        """The names in their order. Nothing can be added afterwards."""
        names = self._many.names() if self._many else self._few
        del self._few, self._many
        return Labels.of(_ordered(names), keyed=True)


class NameList:
    """Names in the order in which they are added. Joining arrays would hold each twice."""

    def __init__(self) -> None:
        self._content, self._offsets = bytearray(), bytearray(8)

    def add(self, names: pa.Array) -> None:
        if len(names):
            _, offsets, content = names.buffers()
            offsets = np.frombuffer(offsets, np.int64)[names.offset :][: len(names) + 1]
            self._offsets += (offsets[1:] - offsets[0] + len(self._content)).tobytes()
            self._content += memoryview(content or b"")[offsets[0] : offsets[-1]]

    def joined(self) -> pa.Array:
        buffers = pa.py_buffer(self._offsets), pa.py_buffer(self._content)
        return pa.LargeStringArray.from_buffers(len(self._offsets) // 8 - 1, *buffers)


def _ordered(names: pa.Array) -> pa.Array:
    """Sorted, numerically if all are integers; and as int64 if that changes none of them."""
    if not pc.all(pc.match_substring_regex(names, r"^[-+]?[0-9]+$")).as_py():
        return _alphabetical(names)
    try:
        numbers = names.cast(pa.int64())
        if numbers.cast(TEXT).equals(names):
            return pa.array(np.sort(np.from_dlpack(numbers)))
    except pa.ArrowInvalid:
        pass
    digits, negative = pc.ascii_ltrim(names, "+-0"), pc.starts_with(names, "-")
    length, none = pc.binary_length(digits), pa.scalar("", TEXT)
    keys = {
        ("length", "ascending"): pc.if_else(negative, pc.negate(length), length),
        ("positive", "ascending"): pc.if_else(negative, none, digits),
        ("negative", "descending"): pc.if_else(negative, digits, none),
        ("name", "ascending"): names,
    }
    table = pa.table({name: column for (name, _), column in keys.items()})
    return names.take(pc.sort_indices(table, sort_keys=list(keys)))


def _alphabetical(names: pa.Array) -> pa.Array:
    """By code point. Comparing names that lie all over memory is slow, so numbers go first."""
    if len(names) > _FEW_NAMES:
        least, most = (end.encode() for end in pc.min_max(names).as_py().values())
        skip = next((at for at, byte in enumerate(least) if byte != most[at]), len(least))
        keys = np.empty(len(names), np.uint64)
        for at in range(0, len(names), _SORTED_AT_A_TIME):
            part = names[at : at + _SORTED_AT_A_TIME].cast(pa.large_binary())
            heads = pc.binary_slice(part, skip, skip + 8).view(TEXT)
            padded = pc.ascii_rpad(heads, 8, "\0").buffers()[2]
            keys[at : at + len(part)] = np.frombuffer(padded, ">u8", len(part))
        names = names.take(np.argsort(keys))
        keys.sort()
        if (keys[1:] != keys[:-1]).all():
            return names
    return names.take(pc.sort_indices(names))


def partners_in(known: pa.Array, names: pa.Array) -> pa.Array:
    """For each of `names`, the position of the equal one among `known`, or null."""
    left, right = (side.cast(TEXT) for side in comparable(known, names))
    return pc.index_in(right, value_set=left)


def one_list(first: Labels, second: Labels, partners: pa.Array) -> tuple[Labels, Labels]:
    """The names of both in one order, spelled as in `first`, and again as in `second`.

    `partners` has the position in `first` of each name of `second`.
    """
    ours, theirs = first.arrow.cast(TEXT), second.arrow.cast(TEXT)
    respelled = pc.coalesce(ours.take(partners), theirs)
    collector = Collector()
    collector.add(ours)
    collector.add(respelled)
    union = collector.labels()
    if respelled.equals(theirs):
        return union, union
    names = union.arrow.cast(TEXT)
    as_in_second = pc.coalesce(theirs.take(pc.index_in(names, value_set=respelled)), names)
    return union, Labels.of(as_in_second, keyed=True)


def finder(labels: Labels, slack: int = 1) -> Callable[[pa.Array], np.ndarray]:
    """A function from names to their positions among distinct labels, or -1. See `Collector`."""
    known = labels.arrow.cast(TEXT)
    if len(known) > slack * _FEW_NAMES:
        from .hashing import NameTable

        return NameTable(known).find

    def find(names: pa.Array) -> np.ndarray:
        return np.from_dlpack(pc.index_in(names, value_set=known).fill_null(-1)).astype(np.int64)

    return find


def lookalike(names: pa.Array) -> str | None:
    """One of distinct names that only blanks around it, or its Unicode form, tell from another."""
    if names.type != TEXT:
        return None
    usual = pc.utf8_trim_whitespace(names)
    if pc.string_is_ascii(usual).false_count:
        usual = pc.utf8_normalize(usual, "NFD")
    changed = pc.not_equal(usual, names)
    # Asking about every name, with the few changed ones as the set, keeps that set small.
    suspects = pc.is_in(usual, value_set=usual.filter(changed))
    counts = pc.value_counts(usual.filter(suspects))
    twins = counts.field("values").filter(pc.greater(counts.field("counts"), 1))
    return twins[0].as_py() if len(twins) else None
