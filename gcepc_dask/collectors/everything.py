"""Keeping every entry."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from gcepc_storage.memory.blocks import Block

from .collector import Collector


class Everything(Collector):
    def collect(self, strips: Iterable[Block], rows: range, cols: range) -> Iterator[Block]:
        return iter(strips)
