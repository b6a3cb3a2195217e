"""A folder of tiles, which a run may write to for as long as it holds its lease."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from ..errors import StoreError
from ..memory.blocks import Block
from ..places.location import Location
from . import leases
from .packing import Packing, Rules, rules_for
from .sinks import Uploads
from .tile import Tile, TileWriter


@dataclasses.dataclass(frozen=True)
class TileFolder:
    """A folder that one run writes tiles to, for as long as the file `lease` exists.

    Every write takes a fresh name, so two attempts at a tile never mix. A run ends by removing
    its lease and then the tiles that it does not want. A writer that outlives the lease, such
    as a worker that wakes late, removes its own tile and touches nothing else.
    """

    location: Location
    prefix: str = ""
    lease: Location | None = None
    root: Location | None = None
    """The highest folder that a late writer may have made again, and removes if it is empty."""
    in_parts: bool = False
    """Whether to make few, large files on S3, which takes two more requests for each."""
    packing: Packing = Packing.QUICK

    def check(self) -> None:
        if self.lease and not leases.held(self.lease):
            raise leases.lost(self.root or self.location)

    def discard(self, name: str) -> None:
        (self.location / name).remove()
        if self.location.local and self.root and self.lease and not leases.held(self.lease):
            folder = self.location
            while self.root.contains(folder):
                folder.remove_if_empty()
                folder = folder.parent

    def write(
        self, top: int, cols: range, panels: Iterable[Block], dtype: Any, sparse: bool
    ) -> Tile:
        """Write a tile from its row panels, downwards from the row `top`."""
        with self.writer(top, cols, dtype, sparse) as writer:
            for panel in panels:
                writer.append(panel)
        return writer.tile

    @contextlib.contextmanager
    def writer(self, top: int, cols: range, dtype: Any, sparse: bool) -> Iterator[TileWriter]:
        """Write a tile by appending panels. If that fails, nothing of it stays."""
        with self.batch() as start:
            writer = start(top, cols, dtype, sparse)
            yield writer
            writer.close()

    @contextlib.contextmanager
    def batch(self, awaited: Uploads | None = None) -> Iterator[Callable[..., TileWriter]]:
        """Yield a function that starts a writer, for the caller to close. All tiles stay, or none.

        They can be read after the block: one remote tile is written while the last is being sent.
        A `quick` tile has small files, even where the folder's are sent `in_parts`.
        With `awaited`, the caller waits for those uploads, and removes the tiles if they fail.
        """
        uploads, names = awaited or Uploads(), []

        # Unless its caller can go on in another tile, a writer must take any value.
        never_narrowing = rules_for(self.packing, self.location)._replace(narrow_from=math.inf)

        def start(
            top: int,
            cols: range,
            dtype: Any,
            sparse: bool,
            quick: bool = False,
            rules: Rules = never_narrowing,
        ) -> TileWriter:
            names.append(f"{self.prefix}{top}-{cols.start}-{uuid.uuid4().hex[:12]}")
            at, in_parts = self.location / names[-1], self.in_parts and not quick
            kind = np.dtype(dtype), sparse
            return TileWriter(at, self.check, uploads, top, cols, *kind, in_parts, rules)

        try:
            yield start
            if not awaited:
                uploads.wait()
            self.check()
        except BaseException:
            uploads.settle()
            with contextlib.suppress(StoreError):
                for name in names:
                    self.discard(name)
            raise
