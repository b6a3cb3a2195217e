"""Names for the rows or the columns that the user gives, in place of any that the source has."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError
from ..matrices.labels import Labels
from ..matrices.matrix import Matrix
from ..messages import brief
from ..places.location import Location
from ..views.transposed import Transpose
from .arrays.names import as_arrow, integers_if_plain
from .tables.lines import GUESSED_ENCODING, TextFile
from .tables.options import spelled

OPTIONS = "row_labels", "column_labels"


def renamed(
    matrix: Matrix, given: tuple[Any, Any], storage_options: Mapping[str, Any] | None
) -> Matrix:
    """`given` has a sequence, a path or None for each axis."""
    labels = list(matrix.labels)
    for axis, (option, names) in enumerate(zip(OPTIONS, given, strict=True)):
        if names is None:
            continue
        if isinstance(names, str | os.PathLike):
            found = _lines_of(Location(names, storage_options))
        else:
            found = _items_of(names, option)
        if len(found) != matrix.shape[axis]:
            raise InputError(
                f"{spelled(option)} has {len(found):,} names, but the matrix has "
                f"{matrix.shape[axis]:,} {('rows', 'columns')[axis]}. Give one for each, with no "
                "header. For an edge list, check index_base= and shape= (--index-base, --shape)."
            )
        labels[axis] = Labels.of(found)
    if isinstance(matrix, Transpose):
        # Turning it back gives its base, which must have the names too.
        return matrix.base.replace(labels=(labels[1], labels[0])).transposed()
    return matrix.replace(labels=(labels[0], labels[1]))


def _lines_of(location: Location) -> Any:
    import pyarrow as pa

    if not location.is_file():
        raise location.not_found()
    parts, guessed = [pa.array([], pa.large_string())], False
    for chunk in TextFile(location).chunks():
        parts.append(pa.array(chunk.exact_text()[:-1].split("\n"), pa.large_string()))
        guessed |= not chunk.is_unicode()
    if guessed:
        warnings.warn(f"{location}: {GUESSED_ENCODING}", stacklevel=4)
    names = pa.concat_arrays(parts)
    while len(names) and not names[-1].as_py():
        names = names[:-1]
    return integers_if_plain(names)


def _items_of(names: Any, option: str) -> Any:
    ordered = hasattr(names, "__len__") and not isinstance(names, set | frozenset | Mapping | bytes)
    if not ordered or getattr(names, "ndim", 1) != 1:
        raise InputError(
            f"{spelled(option)} must be a sequence of names, or a file with a name a line, not "
            f"{brief(names)}."
        )
    items = names.to_pylist() if hasattr(names, "to_pylist") else list(names)
    integers = all(isinstance(x, int | np.integer) and -(2**63) <= x < 2**63 for x in items)
    return as_arrow(np.fromiter(items, np.int64 if integers else object, len(items)))
