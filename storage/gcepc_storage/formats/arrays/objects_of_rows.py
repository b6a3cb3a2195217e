"""Vectors and texts that are in memory: in a list, a pandas series, or a column of a frame."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ...errors import InputError, InputTypeError
from ...matrices.in_memory import content_digest, is_instance
from ...matrices.labels import Labels
from ...matrices.matrix import Matrix
from ...matrices.windowed import Windowed
from ...memory import blocks
from ...memory.blocks import Block
from ...messages import brief, some_of
from ...places.location import Location
from ..tables.columns import position_of
from ..tables.options import spelled
from .names import as_arrow, index_labels


def is_vector(item: Any) -> bool:
    if isinstance(item, list | tuple):
        return not any(isinstance(x, list | tuple | str | np.ndarray) for x in item[:1])
    return isinstance(item, np.ndarray) and item.ndim == 1


def vector_columns(frame: Any) -> list[int]:
    """The positions of those in which the first value is a vector."""
    objects = (at for at, dtype in enumerate(frame.dtypes) if dtype.kind == "O" and len(frame))
    return [at for at in objects if any(map(is_vector, frame.iloc[:, at].dropna().iloc[:1]))]


class Vectors(Windowed):
    """Rows that are each an array or a list, of which only a window at a time is joined."""

    shared, sparse, format = False, False, "list of vectors"

    def __init__(self, vectors: Sequence[Any], name: str = "The list") -> None:
        self._vectors, dtypes = list(vectors), set()
        for at, vector in enumerate(self._vectors):
            if not is_vector(vector):
                raise InputError(f"{name} has {brief(vector)} at {at}, not a vector. Drop it.")
            if len(vector) != len(self._vectors[0]):
                raise InputError(
                    f"{name} has a vector of {len(vector):,} values at {at}, but the first has "
                    f"{len(self._vectors[0]):,}. Drop it."
                )
            dtypes.add(blocks.check_dtype(np.asarray(vector).dtype, f"{name}, at {at},"))
        self.shape = len(self._vectors), len(self._vectors[0])
        self.dtype = np.result_type(*dtypes)

    def fingerprint(self) -> str:
        return content_digest(self)

    def read(self, rows: range, cols: range) -> Block:
        parts = [x[blocks.as_slice(cols)] for x in self._vectors[blocks.as_slice(rows)]]
        return np.array(parts, self.dtype).reshape(len(rows), len(cols))


def vectors_of_frame(
    frame: Any, vectors: int | str | None = None, id: int | str | None = None
) -> Matrix:
    """Its rows are named by `id`, or else by its index, or else by its one column of text."""
    found = vector_columns(frame) if vectors is None else [_position(frame, vectors, "vectors")]
    if len(found) > 1:
        names = some_of([brief(frame.columns[at]) for at in found])
        raise InputError(f"The frame has vectors in {names}. Choose one with {spelled('vectors')}.")
    if not len(frame):
        raise InputError("The frame has no rows.")
    matrix = Vectors(frame.iloc[:, found[0]], f"The column {brief(frame.columns[found[0]])}")
    texts = [at for at, value in enumerate(frame.iloc[0]) if isinstance(value, str)]
    labels = index_labels(frame.index)
    if id is not None:
        labels = _column_labels(frame, id)
    elif len(texts) == 1 and (labels is None or frame.index.dtype.kind in "iu"):
        labels = _column_labels(frame, texts[0])
    matrix.labels = labels, None
    return matrix


def indexed_by(frame: Any, id: int | str) -> Any:
    return frame.set_index(frame.columns[_position(frame, id, "id")])


def ngrams_of(
    source: Any, ngrams: int, text: int | str | None = None, id: int | str | None = None
) -> Matrix:
    from ..lists.ngrams import Ngrams

    if is_instance(source, "pandas", "DataFrame"):
        if text is None:
            raise InputError(
                f"Say which column of the frame holds the text with {spelled('text')}."
            )
        names = None if id is None else _column_labels(source, id)
        return Ngrams(_Texts(source.iloc[:, _position(source, text, "text")], names), ngrams)
    return Ngrams(_Texts(source, None), ngrams)


class _Texts:
    location: Location | None = None

    def __init__(self, texts: Any, names: Labels | None) -> None:
        import pyarrow as pa

        try:
            self._texts = pa.array(list(texts), pa.large_string(), from_pandas=True).fill_null("")
        except (pa.ArrowException, UnicodeError) as error:
            raise InputTypeError(f"Not all of the items are text: {brief(str(error))}.") from None
        self._names = names.arrow.cast(pa.large_string()) if names else self._texts

    def pieces(self) -> Iterator[Any]:
        from ..lists.ngrams import Texts

        yield Texts(self._texts, self._names)

    def details(self) -> dict[str, Any]:
        return {}


def _position(frame: Any, column: int | str, option: str) -> int:
    return position_of(column, list(map(str, frame.columns)), frame.shape[1], "The frame", option)


def _column_labels(frame: Any, id: int | str) -> Labels:
    import pandas as pd

    index = pd.Index(frame.iloc[:, _position(frame, id, "id")])
    return index_labels(index) or Labels.of(as_arrow(np.arange(len(index))))
