"""The rows of several matrices, one below the other."""

from __future__ import annotations

import functools
import hashlib
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from ..matrices.labels import Labels, end_to_end, is_reordering, numbering, same_names
from ..matrices.matrix import Matrix, Source
from ..matrices.windowed import Windowed
from ..memory import blocks
from ..messages import brief
from ..views.picked import picked
from ..views.sparsified import sparsified
from ..views.stacked import Layer, Stacked
from ..views.widened import Widened
from .lazy import Lazy, Resolver


def concat(parts: Sequence[Matrix]) -> Matrix:
    """Columns meet by name where every part names them, and otherwise by position."""
    if not parts:
        raise InputError("concat needs at least one matrix.")
    # A vector is a column to the other functions, but a list of vectors is a list of rows.
    return _Concatenated([part.transposed() if part.vector else part for part in parts])


class _Concatenated(Lazy):
    step = "concat"

    def __init__(self, parts: list[Matrix]) -> None:
        super().__init__(parts[0], "concat")
        self._parts, self.format = parts, f"stack of {len(parts):,}"
        self.sparse = any(part.sparse for part in parts)
        self.dtype = functools.reduce(np.promote_types, {part.dtype for part in parts})
        if self.sparse:
            self.dtype = blocks.sparse_dtype(self.dtype, "The stack")
        self.location = next((part.location for part in parts if part.location), None)
        names, self._places = _columns(parts)
        height = sum(part.shape[0] for part in parts)
        self.shape = height, names.length if names else parts[0].shape[1]
        self.labels = _row_labels(parts, height), names
        if len({(part.ranking, part.best_first) for part in parts}) == 1:
            self.ranking, self.best_first = parts[0].ranking, parts[0].best_first

    def leaves(self) -> list[Matrix]:
        return [leaf for part in self._parts for leaf in part.leaves()]

    def sources(self) -> list[Source]:
        return [source for part in self._parts for source in part.sources()]

    def fingerprint(self) -> str | None:
        if not all(digests := [part.fingerprint() for part in self._parts]):
            return None
        digest = hashlib.sha256(repr(digests).encode())
        for places in self._places:
            digest.update(places.tobytes())
        return digest.hexdigest()

    def view(self, resolver: Resolver) -> Windowed:
        layers = []
        for number, part in enumerate(self._parts):
            view = resolver.readable(part)
            view = resolver.by_rows(sparsified(view) if self.sparse else view)
            if self._places:
                order = np.argsort(self._places[number])
                view = resolver.by_rows(picked(view, None, order, resolver.vector))
                if len(order) < self.shape[1]:
                    view = Widened(view, self._places[number][order], self.shape[1])
            layers.append(Layer(view, view.whole[0]))
        return Stacked(layers, self.dtype)


def _columns(parts: list[Matrix]) -> tuple[Labels | None, list[np.ndarray]]:
    """Their names, and for each part the places of its own; no places if they need no moving."""
    lists = [part.labels[1] for part in parts if part.labels[1]]
    if len(lists) == len(parts) and not all(same_names(lists[0], other) for other in lists):
        return _joined_names(lists)
    for number, part in enumerate(parts):
        if part.shape[1] != parts[0].shape[1]:
            raise InputError(
                f"{_name(parts, number)} has {part.shape[1]:,} columns, and {_name(parts, 0)} has "
                f"{parts[0].shape[1]:,}. They meet by position unless every part names them: open "
                "tables with labels=True or one shape, or select the same columns of each."
            )
    if len(lists) == len(parts):
        return lists[0], []
    positions = numbering(parts[0].shape[1]) if lists else None
    if positions and any(not same_names(lists[0], x) or is_reordering(x, positions) for x in lists):
        warnings.warn(
            "Not every part names its columns, so they meet by position, though the names that are "
            "there show different orders. Put them in one order, or name all with column_labels=.",
            stacklevel=2,
        )
    return None, []


def _name(parts: list[Matrix], number: int) -> str:
    return str(parts[number].location or f"part {number}")


def _joined_names(lists: list[Labels]) -> tuple[Labels, list[np.ndarray]]:
    """In the order of their first appearance; or sorted, if all come from tables."""
    import pyarrow.compute as pc

    names = _all_names(lists)
    union, keyed = pc.unique(names), all(labels.keyed for labels in lists)
    if keyed:
        union = union.take(pc.sort_indices(union))
    found = pc.index_in(names, union).to_numpy().astype(np.int64)
    places = np.split(found, np.cumsum([labels.length for labels in lists])[:-1])
    for number, own in enumerate(places):
        if (counts := np.bincount(own, minlength=1)).max() > 1:
            raise InputError(
                f"Part {number} has {counts.max()} columns named "
                f"{brief(union[int(counts.argmax())].as_py())}, so columns cannot meet by name. "
                "Give the parts distinct names, or one list of names."
            )
    if _has_twins(union) and not any(_has_twins(labels.arrow) for labels in lists):
        warnings.warn(
            "The parts spell some column names differently, as with 1 and 1.0, and those columns "
            "stay apart. Spell them alike if they are one.",
            stacklevel=2,
        )
    return Labels.of(union, keyed), places


def _has_twins(names: Any) -> bool:
    """Whether two of some distinct names are spellings of one value."""
    from ..matrices.spelling import by_value

    return len(by_value(names).unique()) < len(names)


def _row_labels(parts: list[Matrix], height: int) -> Labels | None:
    lists = [part.labels[0] for part in parts if part.labels[0]]
    if len(lists) < len(parts):
        return None
    return Labels(height, functools.partial(_all_names, lists))


def _all_names(lists: list[Labels]) -> Any:
    return end_to_end([labels.arrow for labels in lists])
