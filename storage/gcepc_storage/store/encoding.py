"""What is on record of a packed array: the type of its items, its codec and its files' sizes."""

from __future__ import annotations

import functools
import threading
from typing import Any, NamedTuple

import numpy as np

_SHUFFLES = {"noshuffle": 0, "shuffle": 1, "bitshuffle": 2}


@functools.cache
def _blosc() -> Any:
    """Imported late, since that takes as long as a small job."""
    from numcodecs import blosc

    # Its own lock would be a semaphore, which Python reports as leaked if a worker is killed.
    if not getattr(blosc, "_MUTEX_IS_INIT", True):
        blosc._MUTEX, blosc._MUTEX_IS_INIT = threading.Lock(), True
    return blosc


class Blosc(NamedTuple):
    """Zarr's codec of that name, with its names for the settings."""

    cname: str
    clevel: int
    shuffle: str
    blocksize: int

    def compress(self, items: np.ndarray) -> bytes:
        settings = self.cname.encode(), self.clevel, _SHUFFLES[self.shuffle], self.blocksize
        return bytes(_blosc().compress(items, *settings))

    def metadata(self, itemsize: int) -> dict[str, Any]:
        configuration = self._asdict() | {"typesize": itemsize}
        return {"name": "blosc", "configuration": configuration}


def decompress(content: np.ndarray, out: np.ndarray) -> bool:
    """Fill `out` from the bytes of a Blosc frame. False if they are not a frame of its size."""
    # Blosc trusts its header for the sizes of the content, and of the frame itself.
    if len(content) < 16 or content[4:16].view("<u4")[::2].tolist() != [out.nbytes, len(content)]:
        return False
    try:
        _blosc().decompress(content, out)
    except RuntimeError:
        return False
    return True


class Encoding(NamedTuple):
    """How one array is stored."""

    dtype: str
    codec: Blosc | None = None
    file_bytes: tuple[int, ...] = ()
    """The size of each file of a compressed array, by which a reader finds the index at its end."""
    all_ones: bool = False
    """Such an array has no files."""

    def to_json(self) -> dict[str, Any]:
        record: dict[str, Any] = {"dtype": self.dtype}
        if self.codec:
            record |= {"blosc": self.codec._asdict(), "file_bytes": list(self.file_bytes)}
        if self.all_ones:
            record["all_ones"] = True
        return record

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> Encoding:
        codec = Blosc(**record["blosc"]) if "blosc" in record else None
        file_bytes = tuple(record.get("file_bytes", ()))
        return cls(record["dtype"], codec, file_bytes, record.get("all_ones", False))


Packed = dict[str, Encoding]
"""The packed arrays of a tile or a list of labels, by name. Any other is stored as it is."""


def packed_to_json(packed: Packed) -> dict[str, Any]:
    """The key to add to a node's record. Without it, the record is one of format version 2."""
    return {"packed": {name: each.to_json() for name, each in packed.items()}} if packed else {}


def packed_from_json(record: dict[str, Any]) -> Packed:
    return {name: Encoding.from_json(each) for name, each in record.get("packed", {}).items()}
