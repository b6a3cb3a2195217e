"""Summaries as plain text."""

from __future__ import annotations

import textwrap

from gcepc_storage.matrices.matrix import Matrix

from . import summaries

_WIDTH = 100


def matrix_text(matrix: Matrix) -> str:
    return text_table(summaries.of_matrix(matrix))


def text_table(summary: summaries.Summary) -> str:
    indent = max((len(name) for name, _ in summary.rows), default=0) + 4
    # Paths and addresses stay whole, so that they can be copied.
    wrapper = textwrap.TextWrapper(_WIDTH - indent, break_long_words=False, break_on_hyphens=False)
    lines = [f"{summary.title}: {summary.headline}"]
    for name, value in summary.rows:
        parts = [part for line in value.split("\n") for part in wrapper.wrap(line)]
        lines.append(f"  {name}".ljust(indent) + ("\n" + " " * indent).join(parts))
    return "\n".join(lines)
