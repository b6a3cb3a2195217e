"""The reprs of the objects that lie below this layer, and so cannot import it."""

from __future__ import annotations

import functools
from typing import Any

from gcepc_storage.matrices.hooks import Form
from gcepc_storage.matrices.matrix import Matrix

from . import summaries
from .html import html_table
from .picture import picture
from .text import text_table


@functools.singledispatch
def _summary(thing: Any) -> summaries.Summary:
    raise TypeError(f"{type(thing).__name__} has no summary")


for _function in summaries.of_matrix, summaries.of_scheme, summaries.of_plan:
    _summary.register(_function)


def render(thing: Any, form: Form) -> str:
    if form == "text":
        return text_table(_summary(thing))
    return html_table(_summary(thing), picture(thing) if isinstance(thing, Matrix) else "")
