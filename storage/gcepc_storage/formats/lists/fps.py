"""chemfp's FPS: a molecule's fingerprint in hexadecimal on each line, and its id after a tab."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError
from ...memory import blocks
from ...memory.blocks import Block
from ..arrays.names import text_labels
from ..probe import Probe
from ..row_stream import RowStream
from ..tables import fields, lines
from ..tables.lines import quoted
from ..tables.names import TEXT


class _Molecules(NamedTuple):
    packed: np.ndarray
    """A row of bytes for each."""
    ids: pa.Array


class Fps(RowStream):
    """A row for each molecule, with a 1 for each bit that is set. A byte's lowest bit is first."""

    format, sparse, dtype = "FPS", True, np.dtype(np.int64)

    def __init__(self, probe: Probe) -> None:
        self._file, self.location = probe.text, probe.location
        self._bits = self._count_bits()
        ids, self.listed = [], 0
        for molecules in self._molecules():
            ids.append(molecules.ids)
            self.listed += int(np.bitwise_count(molecules.packed).sum())
        names = pa.concat_arrays(ids)
        self.shape = blocks.check_shape((len(names), self._bits), str(self.location))
        self.labels = text_labels(names), None

    def _count_bits(self) -> int:
        stated = 0
        for _, line in self._file.lines():
            if not line.startswith("#"):
                return stated or 4 * len(line.partition("\t")[0])
            if found := re.fullmatch(r"#num_bits=(\d{1,9})\s*", line):
                stated = int(found[1])
        raise InputError(f"{self.location} holds no fingerprints.")

    def _molecules(self) -> Iterator[_Molecules]:
        size = -(-self._bits // 8)
        # A digit may stand for four entries.
        for chunk in self._file.chunks(size=lines.CHUNK_BYTES // 8):
            texts, numbers = fields.records(chunk, "\t")
            found = pc.extract_regex(texts, r"^(?P<hex>[0-9a-fA-F]+)\t(?P<id>[^\t]*)")
            digits = found.field("hex")
            fits = pc.and_(found.is_valid(), pc.equal(pc.binary_length(digits), 2 * size))
            if fits.false_count:
                at = pc.index(fits, False).as_py()
                cause = f"should be {2 * size} hexadecimal digits, a tab and an id."
                raise self._file.error(numbers[at], f"{quoted(texts[at].as_py())} {cause}")
            content = bytes.fromhex("".join(digits.to_pylist()))
            packed = np.frombuffer(content, np.uint8).reshape(-1, size)
            if self._bits % 8 and (beyond := packed[:, -1] >> self._bits % 8).any():
                cause = f"a bit is set beyond the {self._bits} of the header. Correct #num_bits."
                raise self._file.error(numbers[np.argmax(beyond > 0)], cause)
            yield _Molecules(packed, found.field("id").cast(TEXT))

    def row_blocks(self) -> Iterator[Block]:
        for packed, _ in self._molecules():
            bits = np.unpackbits(packed, axis=1, count=self._bits, bitorder="little")
            cols = np.flatnonzero(bits.view(bool)) % self._bits
            counts = np.bitwise_count(packed).sum(axis=1, dtype=np.int64)
            offsets = np.append(0, np.cumsum(counts))
            yield blocks.csr(np.ones(len(cols), self.dtype), cols, offsets, self._bits)
