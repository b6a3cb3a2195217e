"""How the lower layers' objects are shown, without their importing the code that shows them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal

Form = Literal["text", "html"]

_renderers: list[Callable[[Any, Form], str]] = []


def register(renderer: Callable[[Any, Form], str]) -> None:
    """`gcepc_dask` calls this when it is imported."""
    _renderers.append(renderer)


def render(thing: Any, form: Form) -> str | None:
    """None where nothing is registered, which a notebook takes as a call for plain text."""
    return _renderers[-1](thing, form) if _renderers else None
