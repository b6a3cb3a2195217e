"""How a `Matrix` reaches the code above it, which it cannot import: views, workers and display."""

from __future__ import annotations

from collections.abc import Callable
from importlib import import_module
from typing import Any, Literal

Form = Literal["text", "html"]

_loaders: dict[str, Callable[[], Any]] = {}


def register(*, engine: Callable[[], Any], display: Callable[[], Any]) -> None:
    """`gcepc_dask` calls this when it is imported. What these load is slow to import."""
    _loaders.update(engine=engine, display=display)


def engine() -> Any:
    """`gcepc_dask.engine`, whose functions have the workers compute."""
    return _loaders["engine"]()


def render(thing: Any, form: Form) -> str | None:
    """None where nothing is registered, which a notebook takes as a call for plain text."""
    return _loaders["display"]().render(thing, form) if _loaders else None


def transform(name: str) -> Any:
    """The function `name` of the file `transforms/<name>.py`, which makes a lazy matrix."""
    return getattr(import_module(f"gcepc_storage.transforms.{name}"), name)


def view(name: str) -> Any:
    """The function `name` of the file `views/<name>.py`, which makes a view of a matrix."""
    return getattr(import_module(f"gcepc_storage.views.{name}"), name)
