"""The names in an index column: collecting them, their order, and finding their positions."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...labels import Labels

TEXT = pa.large_string()

_LEAST_MERGE = 2**20
_FEW_NAMES = 2**12
_FORMULA = r"[-=+@\t\r]"


class Collector:
    """The distinct names among those that are added, in memory that depends on their number."""

    def __init__(self) -> None:
        self._parts = [pa.array([], TEXT)]

    def add(self, names: pa.Array) -> None:
        self._parts.append(pc.unique(names))
        # Merging only when the names may have doubled keeps the whole work linear.
        if sum(map(len, self._parts)) > max(_LEAST_MERGE, 2 * len(self._parts[0])):
            self._merge()

    def _merge(self) -> None:
        self._parts = [pc.unique(pa.chunked_array(self._parts))]
        pa.default_memory_pool().release_unused()

    def labels(self) -> Labels:
        self._merge()
        return Labels.of(_ordered(self._parts.pop()), keyed=True)


def _ordered(names: pa.Array) -> pa.Array:
    """Sorted, numerically if all are integers; and as int64 if that changes none of them."""
    if not pc.all(pc.match_substring_regex(names, r"^[-+]?[0-9]+$")).as_py():
        return names.take(pc.sort_indices(names))
    try:
        numbers = names.cast(pa.int64())
        if numbers.cast(TEXT).equals(names):
            return numbers.take(pc.sort_indices(numbers))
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


class Lookup:
    """Positions among distinct names."""

    def __init__(self, labels: Labels) -> None:
        self._names = labels.arrow.cast(TEXT)
        self._slots: np.ndarray | None = None

    def find(self, names: pa.Array) -> np.ndarray:
        """The position of each, or -1."""
        if len(self._names) <= max(_FEW_NAMES, len(names) // 2):
            # PyArrow builds its table anew for each call, which is cheap only for few names.
            found = pc.index_in(names, value_set=self._names).fill_null(-1)
            return np.from_dlpack(found).astype(np.int64)
        from . import hashing

        known = _buffers(self._names)
        if self._slots is None:
            self._slots = hashing.table(*known)
        return hashing.positions(self._slots, *known, *_buffers(names))


def _buffers(names: Any) -> tuple[np.ndarray, np.ndarray]:
    _, offsets, content = names.buffers()
    arrays = (
        np.frombuffer(offsets, np.int64, len(names) + 1, 8 * names.offset),
        np.frombuffer(content or b"", np.uint8),
    )
    for array in arrays:
        # Numba would compile once for writable arrays and once for others.
        array.flags.writeable = False
    return arrays


def escaped(names: pa.Array) -> pa.Array:
    """With an apostrophe before each name that a spreadsheet would run as a formula.

    A name that already looks escaped gets one more, so that `unescaped` can undo it.
    """
    risky = pc.match_substring_regex(names, f"^'*{_FORMULA}")
    if not pc.any(risky).as_py():
        return names
    risky = pc.and_not(risky, pc.match_substring_regex(names, r"^-[0-9]+$"))
    return pc.if_else(risky, pc.binary_replace_slice(names, 0, 0, "'"), names)


def unescaped(names: pa.Array) -> pa.Array:
    if not pc.any(pc.starts_with(names, "'")).as_py():
        return names
    marked = pc.match_substring_regex(names, f"^'+{_FORMULA}")
    return pc.if_else(marked, pc.utf8_slice_codeunits(names, 1), names)
