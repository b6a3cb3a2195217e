"""What Zarr stores and HDF5 files have in common."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Protocol, TypeAlias

from ...places.location import Location
from .chunked import ChunkedArray

Node: TypeAlias = ChunkedArray | Mapping[str, Any] | None
"""An array, the attributes of a group, or nothing."""


class Tree(Protocol):
    """Groups and arrays by path. Only what is asked for is looked at, so the rest may be odd."""

    container: str
    location: Location | None
    """None if only this process can reach it."""

    def node(self, path: str) -> Node: ...

    def children(self, path: str) -> list[str]: ...

    def forget(self) -> None:
        """Drop what is kept of the files, since they may have been rewritten."""


def join(*names: str) -> str:
    return "/".join(filter(None, names))


def name_of(tree: Tree, path: str) -> str:
    return join(str(tree.location or f"The {tree.container} group"), path)


def as_text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
