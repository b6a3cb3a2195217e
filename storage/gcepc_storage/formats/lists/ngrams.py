"""Texts as counts of their character n-grams, as scikit-learn's `analyzer="char"` gives them."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError
from ...matrices.labels import Labels
from ...memory import blocks
from ...memory.blocks import Block
from ...places.location import Location
from ..arrays.names import integers_if_plain
from ..files import changed
from ..row_stream import RowStream, in_threads
from ..tables.cells import spanned
from ..tables.names import TEXT, Collector, NameList, finder

_CHARACTERS_PER_STEP = 2**19
_SLACK = 16
"""A step adds only its distinct n-grams, so few vocabularies are worth loading Numba for."""

_BLANKS = re.compile(r"\s\s+")
_ASCII_BLANKS = r"[\t-\r\x1c- ]{2,}"


class Texts(NamedTuple):
    """Some rows. Both arrays are `large_string`, without nulls."""

    texts: pa.Array
    names: pa.Array


class TextSource(Protocol):
    location: Location | None

    def pieces(self) -> Iterator[Texts]: ...

    def details(self) -> dict[str, Any]: ...


class _Found(NamedTuple):
    """The n-grams of some texts."""

    distinct: pa.Array
    which: np.ndarray
    """For each n-gram of each text, its position in `distinct`."""
    offsets: np.ndarray
    """Where each text's begin in `which`."""


class Ngrams(RowStream):
    """The n-grams name the columns as a table's labels do, so two such matrices meet by them."""

    format, sparse, dtype = "n-grams of text", True, np.dtype(np.int64)

    def __init__(self, source: TextSource, length: int) -> None:
        self._source, self._length = source, length
        self.location = source.location  # type: ignore[assignment]
        names, vocabulary, self.listed = NameList(), Collector(_SLACK), 0

        def texts() -> Iterator[pa.Array]:
            for piece in source.pieces():
                names.add(piece.names)
                yield piece.texts

        for found in self._found(texts()):
            vocabulary.add(found.distinct)
            self.listed += len(found.which)
        if not self.listed:
            raise InputError(
                f"{self.location or 'The list'} holds no text of {length} characters or more. "
                "Check text= (--text), or lower ngrams= (--ngrams)."
            )
        rows = names.joined()
        # Unlike `labels`, these go with a pickle.
        self._vocabulary = vocabulary.labels()
        self.shape = len(rows), self._vocabulary.length
        self.labels = Labels.of(integers_if_plain(rows)), self._vocabulary

    def details(self) -> dict[str, Any]:
        return {"ngrams": self._length, **self._source.details()}

    def fingerprint(self) -> str | None:
        if self.location:
            return super().fingerprint()
        digest = hashlib.sha256(repr(self.details()).encode())
        for piece in self._source.pieces():
            digest.update(repr(piece.texts.to_pylist()).encode())
        return digest.hexdigest()

    def row_blocks(self) -> Iterator[Block]:
        find = finder(self._vocabulary, _SLACK)
        for found in self._found(piece.texts for piece in self._source.pieces()):
            columns = find(found.distinct)
            if columns.min(initial=0) < 0:
                raise changed(self.location)
            ones = np.ones(len(found.which), self.dtype)
            block = blocks.csr(ones, columns[found.which], found.offsets, self.shape[1])
            block.sum_duplicates()
            yield block

    def _found(self, pieces: Iterator[pa.Array]) -> Iterator[_Found]:
        steps = (
            texts[blocks.as_slice(step)]
            for texts in pieces
            for step in blocks.cut_by_weight(
                pc.binary_length(texts).to_numpy() + 1, _CHARACTERS_PER_STEP
            )
        )
        return in_threads(lambda texts: _ngrams(texts, self._length), steps)


def _prepared(texts: pa.Array) -> pa.Array:
    """In lower case, with a run of blanks as one."""
    prepared = pc.replace_substring_regex(pc.ascii_lower(texts), _ASCII_BLANKS, " ")
    # Beyond ASCII, PyArrow's letters and blanks differ from Python's, which scikit-learn uses.
    beyond = pc.invert(pc.string_is_ascii(texts))
    others = [_BLANKS.sub(" ", text.lower()) for text in texts.filter(beyond).to_pylist()]
    return pc.replace_with_mask(prepared, beyond, pa.array(others, TEXT))


def _ngrams(texts: pa.Array, length: int) -> _Found:
    prepared = _prepared(texts)
    whole = "".join(prepared.to_numpy(zero_copy_only=False))
    sizes = pc.utf8_length(prepared).to_numpy()
    counts, firsts = np.maximum(0, sizes - length + 1), np.cumsum(sizes) - sizes
    starts = spanned(firsts, firsts + counts)
    which = _numbered(np.frombuffer(whole.encode("utf-32-le"), "<u4"), starts, length)
    examples = np.empty(which.max(initial=-1) + 1, np.int64)
    examples[which] = starts
    distinct = pa.array([whole[at : at + length] for at in examples.tolist()], TEXT)
    return _Found(distinct, which, np.append(0, np.cumsum(counts)))


def _numbered(characters: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    """For the n-gram at each start, a number from 0 up that only equal ones share."""

    def ranks(keys: np.ndarray) -> np.ndarray:
        found: np.ndarray = pa.array(keys).dictionary_encode().indices.to_numpy()
        return found

    bits = int(characters.max(initial=1)).bit_length()
    keys, used = np.zeros(len(starts), np.int64), 0
    for place in range(length if len(starts) else 0):
        if used + bits > 63:
            keys, used = ranks(keys).astype(np.int64), len(starts).bit_length()
        keys <<= bits
        keys |= characters[place:][starts]
        used += bits
    return ranks(keys)
