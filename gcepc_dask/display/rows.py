"""Some rows of a matrix, with their labels, for `gcepc show`."""

from __future__ import annotations

import difflib
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from gcepc_storage.errors import InputError
from gcepc_storage.matrices.matrix import Matrix
from gcepc_storage.matrices.ranking import Order

_CORNER_ROWS, _CORNER_COLUMNS = 5, 6
# Rows that are looked through for some that have entries, and labels for one that is nearly right.
_SEARCHED_ROWS, _SEARCHED_LABELS = 200, 200_000
_WIDEST_LABEL = 60


def shown_rows(matrix: Matrix, wanted: Sequence[str] | None, limit: int) -> list[dict[str, Any]]:
    """As JSON values: each row's `limit` best entries. By default, of the first rows."""
    if wanted:
        rows = [row for name in wanted for row in _rows_named(matrix, name)]
    else:
        rows = list(range(min(matrix.shape[0], _SEARCHED_ROWS if matrix.sparse else _CORNER_ROWS)))
    block = matrix[rows]
    block = block.astype(np.float32) if block.dtype == np.float16 else block
    if matrix.sparse or matrix.ranking.order is not Order.SMALLEST:
        block = sp.csr_array(block)
    else:
        # A distance of 0 is an entry, and the best.
        block = sp.csr_array((block.ravel(), np.indices(block.shape).reshape(2, -1)), block.shape)
    found = [_row(matrix, row, block[[at]], limit) for at, row in enumerate(rows)]
    return found if wanted else ([row for row in found if row["entries"]] or found)[:_CORNER_ROWS]


def _rows_named(matrix: Matrix, name: str) -> list[int]:
    labels, height = matrix.labels[0], matrix.shape[0]
    if labels and len(found := labels.find(name)):
        return [int(row) for row in found]
    # Among labels that are numbers themselves, a position would pass for one.
    numbered = labels and labels.arrow.type == "int64"
    if name.isdecimal() and int(name) < height and not numbered:
        return [int(name)]
    names = labels.arrow[:_SEARCHED_LABELS].to_pylist() if labels and not numbered else []
    if close := difflib.get_close_matches(name, names, 3):
        remedy = f"Did you mean {' or '.join(map(repr, close))}?"
    elif labels:
        remedy = "Give a row's label" + ("." if numbered else f", or a number below {height:,}.")
    else:
        remedy = f"It has no labels, so give a number below {height:,}."
    raise InputError(f"The matrix has no row {name!r}. {remedy}")


def _label(matrix: Matrix, axis: int, line: int) -> Any:
    labels = matrix.labels[axis]
    return labels.arrow[line].as_py() if labels else None


def _row(matrix: Matrix, row: int, entries: Any, limit: int) -> dict[str, Any]:
    values = entries.data
    sizes = np.abs(values) if values.dtype.kind == "c" else matrix.ranking.order.merits(values)
    best = np.lexsort((-entries.indices, sizes, ~np.isnan(sizes)))[::-1][:limit]
    listed = [
        {"column": column, "label": _label(matrix, 1, column), "value": _plain(value)}
        for column, value in zip(entries.indices[best].tolist(), values[best].tolist(), strict=True)
    ]
    return {"row": row, "label": _label(matrix, 0, row), "count": len(values), "entries": listed}


def _plain(value: Any) -> Any:
    """JSON has no complex numbers, and none that are not finite."""
    return str(value) if isinstance(value, complex) or not np.isfinite(value) else value


def _name(label: Any, line: int) -> str:
    """Without anything that a terminal would take as a command."""
    text = str(line if label is None else label)
    text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
    return text if len(text) <= _WIDEST_LABEL else text[: _WIDEST_LABEL - 1] + "…"


def _number(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float | complex) else str(value)


def rows_text(rows: Sequence[dict[str, Any]]) -> str:
    lines = []
    for row in rows:
        lines += ["", _name(row["label"], row["row"])]
        values = [_number(entry["value"]) for entry in row["entries"]]
        width = max(map(len, values), default=0)
        for value, entry in zip(values, row["entries"], strict=True):
            lines.append(f"  {value:<{width}}  {_name(entry['label'], entry['column'])}")
        if (more := row["count"] - len(values)) or not values:
            lines.append(f"  and {more:,} more" if more else "  no entries")
    return "\n".join(lines)


def corner_text(matrix: Matrix, limit: int) -> str:
    corner = matrix[:limit, : min(limit, _CORNER_COLUMNS)]
    table = [["", *(_name(_label(matrix, 1, j), j) for j in range(corner.shape[1]))]]
    for i, values in enumerate(corner.tolist()):
        table.append([_name(_label(matrix, 0, i), i), *map(_number, values)])
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = ("  ".join(map(str.rjust, line, widths)) for line in table)
    return "\n" + "\n".join(lines)
