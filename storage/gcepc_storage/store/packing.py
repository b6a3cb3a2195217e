"""Choosing how to pack arrays, from their first items: a narrower type, a codec, or neither."""

from __future__ import annotations

import enum
import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..memory import blocks
from ..memory.free_memory import free_bytes
from ..places.location import Location
from .encoding import Blosc, Encoding, Packed
from .grid import COMPRESSED_CHUNK_BYTES

_NARROW_TYPES = "uint8 int8 uint16 int16 uint32 int32 float32 complex64"
_NARROW_KINDS = {"b": "", "u": "u", "i": "ui", "f": "uif", "c": "c"}
"""For each kind of dtype, the kinds that may stand for it."""

BEGINNING_BYTES = 2**18
"""A writer that packs holds panels back until it has this much to judge by."""

_FIRST_LOOK, _ITEMS_PER_STEP = 64, 2**16
_SAMPLE_ITEMS = 2**15

_SHUFFLED_BLOCK = {"lz4": 2**13, "lz4hc": 2**13, "zstd": 2**15}
"""Blosc allocates room to unshuffle a block, and on Dask's workers a large one lands on fresh pages
at every call. For LZ4 it multiplies this by the size of an item, and takes at least 64 KiB."""

_LEAST_SAVING, _LEAST_ARRAY_SAVING = 1 / 4, 1 / 8
"""The share of a tile's bytes, and of an array's, that is worth decoding at every read."""

_ABOUT_AS_SMALL = 1.1

_SURELY_CACHED = 2**28


class Packing(enum.Enum):
    """How hard a folder's writers try. `rules_for` says what that means."""

    NONE = enum.auto()
    QUICK = enum.auto()
    """For what a job writes, which must not become slower by it."""
    FULL = enum.auto()
    """For a conversion, which is written once and read often."""


class Rules(NamedTuple):
    """For one tile."""

    narrow_from: float = math.inf
    """Values are narrowed in a tile that begins with this many bytes."""
    compress_from: float = math.inf
    """The same for compression."""
    codecs: tuple[Blosc, ...] = ()
    """From the quickest to decode. An array gets the first that does about as well as any."""
    largest_share: float = 1.0
    """It is compressed only if that leaves at most this share of its size with no packing."""


UNPACKED = Rules()


def rules_for(packing: Packing, folder: Location, written: int = 0) -> Rules:
    """For a tile that follows `written` bytes of the same matrix.

    Decoding takes longer than reading from the page cache, so on a path compression must gain much.
    """
    largest_share = 1 / 2 if folder.local else 3 / 4
    if packing is Packing.NONE:
        return UNPACKED
    if packing is Packing.FULL:
        # Zstandard is a fifth smaller, and three times as slow to decode.
        cname, clevel = ("lz4hc", 2) if folder.local else ("zstd", 1)
        return Rules(2**12, 2**13, _with_each_shuffle(cname, clevel), largest_share)
    if folder.local and (written < _SURELY_CACHED or written < free_bytes() // 4):
        return Rules(narrow_from=2**17)
    codecs = (Blosc("lz4", 5, "bitshuffle", _SHUFFLED_BLOCK["lz4"]),)
    return Rules(2**17, BEGINNING_BYTES, codecs, largest_share)


def rules_for_labels(packing: Packing) -> Rules:
    """Labels are read once, so they are made as small as they can be."""
    if packing is Packing.FULL:
        return Rules(compress_from=2**13, codecs=_with_each_shuffle("zstd", 1))
    return UNPACKED


def _with_each_shuffle(cname: str, clevel: int) -> tuple[Blosc, ...]:
    return (
        Blosc(cname, clevel, "noshuffle", COMPRESSED_CHUNK_BYTES),
        Blosc(cname, clevel, "shuffle", _SHUFFLED_BLOCK[cname]),
        Blosc(cname, clevel, "bitshuffle", _SHUFFLED_BLOCK[cname]),
    )


def holds(encoding: Encoding, values: np.ndarray) -> bool:
    """Whether all of `values` would come back from such an array, bit for bit."""
    dtype = np.dtype(encoding.dtype)
    if not values.size or (dtype == values.dtype and not encoding.all_ones):
        return True
    # Most values that do not fit show it at once.
    parts = [values.flat[:_FIRST_LOOK]]
    height = max(1, _ITEMS_PER_STEP * len(values) // values.size)
    parts += (values[blocks.as_slice(step)] for step in blocks.steps(range(len(values)), height))
    bits = f"u{min(8, values.itemsize)}"
    with np.errstate(all="ignore"):
        for part in parts:
            stored = np.ones(1, dtype) if encoding.all_ones else part.astype(dtype, order="C")
            given = np.ascontiguousarray(part).view(bits).reshape(*part.shape, -1)
            found = stored.astype(values.dtype).view(bits).reshape(*stored.shape, -1)
            if not (given == found).all():
                return False
    return True


@functools.cache
def _narrower(dtype: np.dtype) -> list[Encoding]:
    """From the narrowest up."""
    types = map(np.dtype, _NARROW_TYPES.split())
    kinds = _NARROW_KINDS[dtype.kind]
    return [Encoding(x.name) for x in types if x.kind in kinds and x.itemsize < dtype.itemsize]


def narrowed(values: Sequence[np.ndarray], dtype: np.dtype, sparse: bool) -> Packed:
    """The narrowest form of a tile's `data` that holds all these parts, unless that is `dtype`."""
    pattern = [Encoding(dtype.name, all_ones=True)] if sparse else []
    for encoding in pattern + _narrower(dtype):
        if all(holds(encoding, part) for part in values):
            return {"data": encoding}
    return {}


class Beginning(NamedTuple):
    """The first items of an array, and the type that they will be stored in."""

    parts: Sequence[np.ndarray]
    dtype: np.dtype

    @property
    def nbytes(self) -> int:
        return sum(part.size for part in self.parts) * self.dtype.itemsize

    def sample(self) -> np.ndarray:
        """Some items from the middle."""
        items = np.cumsum([part.size for part in self.parts])
        skipped, taken = max(0, (int(items[-1]) - _SAMPLE_ITEMS) // 2), []
        for part, end in zip(self.parts, items.tolist(), strict=True):
            start = end - part.size
            if wanted := blocks.overlap(range(start, end), range(skipped, skipped + _SAMPLE_ITEMS)):
                taken.append(part.flat[wanted.start - start : wanted.stop - start])
        return np.concatenate(taken).astype(self.dtype)


def compressed(arrays: Mapping[str, Beginning], unpacked_bytes: int, rules: Rules) -> Packed:
    """Those of a node's arrays for which compression pays. They may have been narrowed already."""
    before = sum(array.nbytes for array in arrays.values())
    packed, after = {}, float(before)
    for name, array in arrays.items():
        if array.nbytes:
            sample = array.sample()
            sizes = {codec: len(codec.compress(sample)) for codec in rules.codecs}
            codec = next(x for x in sizes if sizes[x] <= _ABOUT_AS_SMALL * min(sizes.values()))
            if (saving := 1 - sizes[codec] / sample.nbytes) >= _LEAST_ARRAY_SAVING:
                packed[name] = Encoding(array.dtype.name, codec)
                after -= saving * array.nbytes
    pays = after <= min((1 - _LEAST_SAVING) * before, rules.largest_share * unpacked_bytes)
    return packed if pays else {}
