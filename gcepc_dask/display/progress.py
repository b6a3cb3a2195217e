"""Live progress."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator

from ..runtime.record import Record


@contextlib.contextmanager
def watching(progress: bool | None) -> Iterator[Callable[[Record], None] | None]:
    yield None
