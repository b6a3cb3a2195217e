"""What has been copied or measured of a matrix, for as long as its sources stay the same."""

from __future__ import annotations

import contextlib
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

from gcepc_storage.formats.watch import Watch
from gcepc_storage.matrices.matrix import Matrix
from gcepc_storage.store.folder import TileFolder

from .scratch import Scratch

T = TypeVar("T")


class Memos:
    """For one call, which looks at each source once."""

    def __init__(self) -> None:
        self._states: dict[int, tuple[Matrix, object]] = {}

    def _state(self, leaf: Matrix) -> object:
        if id(leaf) not in self._states:
            # An object in memory may have been changed in place, which only its content tells.
            content = None if leaf.location else leaf.fingerprint()
            self._states[id(leaf)] = leaf, (Watch(leaf).state, content)
        return self._states[id(leaf)][1]

    def of(self, matrix: Matrix) -> dict[Any, Any]:
        """The matrix's memo, which is emptied first if a source has changed."""
        state = [self._state(leaf) for leaf in matrix.leaves()]
        if matrix.memo.get("state") != state:
            matrix.memo.clear()
            matrix.memo["state"] = state
        return matrix.memo

    def once(self, matrix: Matrix, key: Any, compute: Callable[[], T]) -> T:
        memo = self.of(matrix)
        if key not in memo:
            memo[key] = compute()
        found: T = memo[key]
        return found


class TemporaryTiles:
    """A temporary folder, which goes when the last matrix that has this as its `owner` does."""

    def __init__(self, scratch: Scratch) -> None:
        stack = contextlib.ExitStack()
        self.folder: TileFolder = stack.enter_context(scratch.transaction()).scratch
        weakref.finalize(self, stack.close)
