"""A hash table of names that lasts from chunk to chunk. Importing it loads Numba.

A slot holds 31 bits of a name's hash above its position plus one, or is zero. The top bits of the
hash choose the slot, so the table can grow without reading a name.
"""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from ...compiled.jit import compiled, u64
from ...errors import BudgetError
from ...memory import blocks

MAX_NAMES = 2**30

_HASH_BITS = 31
_POSITION_BITS = 32
_POSITION = 2**_POSITION_BITS - 1
_GROUP = 64
"""How many names' memory is fetched together. One by one, each waits for three cache misses."""


class NameTable:
    """Distinct names, in the order in which they came. All arrays of names are `large_string`."""

    def __init__(self, names: pa.Array) -> None:
        """Start from names that are distinct. They are not copied until more are added."""
        self._count = len(names)
        self._offsets, self._content = _buffers(names)
        self._slots = np.zeros(0, np.int64)
        self._reserve(self._count)
        positions = np.arange(1, self._count + 1)
        self._place(_hashes(self._offsets, self._content) << _POSITION_BITS | positions)

    def find(self, names: pa.Array) -> np.ndarray:
        """The position of each, or -1."""
        return self._look_up(names, add=False)

    def add(self, names: pa.Array) -> None:
        self._reserve(self._count + len(names))
        used = int(self._offsets[self._count])
        self._offsets = _with_room(self._offsets, self._count + 1 + len(names))
        self._content = _with_room(self._content, used + names.nbytes)
        self._count = max(self._count, int(self._look_up(names, add=True).max(initial=-1)) + 1)

    def names(self) -> pa.Array:
        buffers = pa.py_buffer(self._offsets), pa.py_buffer(self._content)
        return pa.LargeStringArray.from_buffers(self._count, *buffers)

    def _look_up(self, names: pa.Array, add: bool) -> np.ndarray:
        offsets, content = _buffers(names)
        found, known = _hashes(offsets, content), (self._offsets, self._content, self._count)
        # Compiled loops cannot allocate.
        ahead = np.empty(_GROUP, np.int64)
        _search(self._slots, self._shift, *known, offsets, content, found, add, ahead)
        return found

    def _reserve(self, count: int) -> None:
        if count > MAX_NAMES:
            raise BudgetError(f"There are more than {MAX_NAMES:,} labels. Number them instead.")
        if 3 * count >= 2 * len(self._slots):
            old, bits = self._slots, (3 * count // 2 + 1).bit_length()
            self._slots, self._shift = blocks.allocate(1 << bits, np.int64), _HASH_BITS - bits
            self._place(old)

    def _place(self, slots: np.ndarray) -> None:
        _fill(self._slots, self._shift, slots)


def _buffers(names: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    _, offsets, content = names.buffers()
    arrays = np.frombuffer(offsets, np.int64), np.frombuffer(content or b"", np.uint8)
    # Numba would compile anew for read-only arrays.
    offsets, content = (np.require(array, requirements="W") for array in arrays)
    return offsets[names.offset :][: len(names) + 1], content


def _with_room(array: np.ndarray, length: int) -> np.ndarray:
    if length <= len(array):
        return array
    larger = blocks.allocate(2 * length, array.dtype)
    larger[: len(array)] = array
    return larger


def _hashes(offsets: np.ndarray, content: np.ndarray) -> np.ndarray:
    hashes = np.empty(len(offsets) - 1, np.int64)
    _hash(offsets, content, hashes)
    return hashes


@compiled
def _hash(offsets: np.ndarray, content: np.ndarray, out: np.ndarray) -> None:
    """FNV-1a, with one more product, since its last bytes barely reach its top bits."""
    for name in range(len(out)):
        state = u64(0xCBF29CE484222325)
        for at in range(offsets[name], offsets[name + 1]):
            state = (state ^ u64(content[u64(at)])) * u64(0x100000001B3)
        state = (state ^ (state >> u64(32))) * u64(0x9E3779B97F4A7C15)
        out[name] = state >> u64(64 - _HASH_BITS)


@compiled
def _fill(slots: np.ndarray, shift: int, items: np.ndarray) -> None:
    for item in items:
        if item:
            at = item >> (_POSITION_BITS + shift)
            while slots[at]:
                at = (at + 1) & (len(slots) - 1)
            slots[at] = item


@compiled
def _search(
    slots: np.ndarray,
    shift: int,
    known_offsets: np.ndarray,
    known: np.ndarray,
    count: int,
    offsets: np.ndarray,
    content: np.ndarray,
    found: np.ndarray,
    add: bool,
    ahead: np.ndarray,
) -> int:
    """Replace each hash in `found` by the name's position. The result only keeps reads alive."""
    mask, touched = len(slots) - 1, 0
    for first in range(0, len(found), _GROUP):
        group = found[first : first + _GROUP]
        for k in range(len(group)):
            touched += slots[group[k] >> shift]
        for k in range(len(group)):
            at = group[k] >> shift
            while slots[at] and slots[at] >> _POSITION_BITS != group[k]:
                at = (at + 1) & mask
            ahead[k] = max(0, (slots[at] & _POSITION) - 1)
        for k in range(len(group)):
            ahead[k] = known_offsets[ahead[k]]
        for k in range(len(group)):
            touched += known[ahead[k]] if ahead[k] < len(known) else 0
        for k in range(len(group)):
            start, at = offsets[first + k], group[k] >> shift
            length = offsets[first + k + 1] - start
            while slots[at]:
                if slots[at] >> _POSITION_BITS == group[k]:
                    other, same = known_offsets[(slots[at] & _POSITION) - 1], 0
                    if known_offsets[slots[at] & _POSITION] - other == length:
                        while same < length and known[other + same] == content[start + same]:
                            same += 1
                        if same == length:
                            break
                at = (at + 1) & mask
            if add and not slots[at]:
                end = known_offsets[count]
                for byte in range(length):
                    known[end + byte] = content[start + byte]
                count += 1
                known_offsets[count] = end + length
                slots[at] = group[k] << _POSITION_BITS | count
            group[k] = (slots[at] & _POSITION) - 1
    return touched
