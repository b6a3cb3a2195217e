"""A hash table of names that is built once, over the offsets and bytes of a PyArrow array."""

from __future__ import annotations

import numpy as np

from ... import blocks
from ...jit import compiled


def table(offsets: np.ndarray, content: np.ndarray) -> np.ndarray:
    """Slots that hold a name's position plus one, or zero. At most half are in use."""
    count = len(offsets) - 1
    slots = blocks.allocate(1 << (2 * count).bit_length(), blocks.index_dtype(count))
    _fill(slots, _hashes(offsets, content))
    return slots


def positions(
    slots: np.ndarray,
    known_offsets: np.ndarray,
    known: np.ndarray,
    offsets: np.ndarray,
    content: np.ndarray,
) -> np.ndarray:
    """Where each name is among the known ones, or -1."""
    found = _hashes(offsets, content)
    _search(slots, known_offsets, known, offsets, content, found)
    return found


def _hashes(offsets: np.ndarray, content: np.ndarray) -> np.ndarray:
    hashes = np.empty(len(offsets) - 1, np.int64)
    _hash(offsets, content, hashes)
    return hashes


@compiled
def _hash(offsets: np.ndarray, content: np.ndarray, out: np.ndarray) -> None:
    """FNV-1a, with the high bits folded into the low ones that choose the slot."""
    for name in range(len(out)):
        state = np.uint64(0xCBF29CE484222325)
        for at in range(offsets[name], offsets[name + 1]):
            state = (state ^ np.uint64(content[at])) * np.uint64(0x100000001B3)
        out[name] = (state ^ (state >> np.uint64(32))) >> np.uint64(1)


@compiled
def _fill(slots: np.ndarray, hashes: np.ndarray) -> None:
    mask = len(slots) - 1
    for name in range(len(hashes)):
        slot = hashes[name] & mask
        while slots[slot]:
            slot = (slot + 1) & mask
        slots[slot] = name + 1


@compiled
def _search(
    slots: np.ndarray,
    known_offsets: np.ndarray,
    known: np.ndarray,
    offsets: np.ndarray,
    content: np.ndarray,
    found: np.ndarray,
) -> None:
    """Replace each name's hash in `found` by its position."""
    mask = len(slots) - 1
    for name in range(len(found)):
        start, length = offsets[name], offsets[name + 1] - offsets[name]
        slot = found[name] & mask
        while slots[slot]:
            other = known_offsets[slots[slot] - 1]
            if known_offsets[slots[slot]] - other == length:
                same = 0
                while same < length and known[other + same] == content[start + same]:
                    same += 1
                if same == length:
                    break
            slot = (slot + 1) & mask
        found[name] = slots[slot] - 1
