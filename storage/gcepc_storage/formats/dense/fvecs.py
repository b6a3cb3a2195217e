"""The vectors of nearest-neighbour benchmarks: each is its length as an int32, and its values."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...errors import InputError
from ..probe import Probe
from ..row_stream import RowStream
from ..tables import lines
from ..tables.containers import open_text

_TYPES = {"fvecs": "<f4", "ivecs": "<i4", "bvecs": "u1"}
_LONGEST_VECTOR = 2**24


class Fvecs(RowStream):
    """Also .ivecs and .bvecs. Opening takes a pass, which counts the vectors and checks them."""

    format, sparse = "fvecs", False

    def __init__(self, probe: Probe) -> None:
        self.location = probe.location
        named = (dtype for suffix, dtype in _TYPES.items() if probe.has_suffix(suffix))
        self._stored = np.dtype(next(named, _TYPES["fvecs"]))
        self.dtype = self._stored.newbyteorder("=")
        with open_text(self.location, None) as file:
            self._length = int.from_bytes(file.read(4), "little", signed=True)
        if not 0 < self._length <= _LONGEST_VECTOR:
            raise InputError(
                f"{self.location} is not fvecs: it does not begin with the length of a vector."
            )
        self.shape = sum(map(len, self.row_blocks())), self._length
        self.listed = self.shape[0] * self._length

    def row_blocks(self) -> Iterator[np.ndarray]:
        record = np.dtype([("length", "<i4"), ("values", self._stored, (self._length,))])
        size, top = max(1, lines.CHUNK_BYTES // record.itemsize) * record.itemsize, 0
        with open_text(self.location, None) as file:
            while content := file.read(size):
                records = np.frombuffer(content, record, len(content) // record.itemsize)
                if len(wrong := np.flatnonzero(records["length"] != self._length)):
                    raise InputError(
                        f"{self.location}, vector {top + wrong[0]} (from 0): its length is "
                        f"{records['length'][wrong[0]]}, but that of the first is {self._length}."
                    )
                top += len(records)
                if len(content) % record.itemsize:
                    raise InputError(
                        f"{self.location} ends inside vector {top} (from 0). It may be cut short: "
                        "fetch it again."
                    )
                yield records["values"].astype(self.dtype)
