"""The keyword arguments of the public functions, checked before any work is done.

A new option is a field here, and a line in the signatures that take it.
"""

from __future__ import annotations

import dataclasses
import functools
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

from gcepc_storage.errors import InputError, InputTypeError

from .. import settings
from ..cluster.local import existing_client
from ..coding.scheme import Scheme, whole_number
from ..planning.workload import Requirements
from .gaps import with_gaps
from .query import qualified, query_of, restricted
from .scratch import Scratch
from .session import Placement

if TYPE_CHECKING:
    from distributed import Client

Path = str | os.PathLike[str]


@dataclasses.dataclass(frozen=True)
class Options:
    """As the user gave them; `crossprod` describes each."""

    metric: str = "dot"
    top_k: int | None = None
    threshold: float | None = None
    diagonal: bool = True
    dtype: Any = None
    mask: Any = None
    exclude: Any = None
    within: Any = None
    upper: bool = False
    absolute: bool = False
    shrink: float = 0
    missing: str | None = None
    min_periods: int = 2
    out: Path | None = None
    to: str | None = None
    compress: bool | None = None
    overwrite: bool = False
    client: Client | None = None
    workers: int | None = None
    min_workers: int | None = None
    memory: int | str | None = None
    scheme: Scheme | None = None
    stragglers: int | None = None
    share_workers: bool = False
    rtol: float | None = None
    tiles: tuple[int, int] | None = None
    progress: bool | None = None
    scratch: Path | None = None
    storage_options: Mapping[str, Any] | None = None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """The options among a function's `locals()`."""
        names = (field.name for field in dataclasses.fields(cls))
        return cls(**{name: arguments[name] for name in names if name in arguments}).checked()

    def checked(self) -> Self:
        _ = self.requirements, self.placement
        return self

    @functools.cached_property
    def requirements(self) -> Requirements:
        scheme, tiles = self.scheme, self.tiles
        if not isinstance(scheme, Scheme | None):
            raise InputTypeError(f"scheme must be a gcepc.Scheme, not {type(scheme).__name__}.")
        stragglers = self.stragglers if scheme else settings.get("stragglers", self.stragglers)
        if stragglers is not None:
            stragglers = whole_number("stragglers", stragglers, 0)
        if tiles is not None:
            if not isinstance(tiles, tuple | list) or len(tiles) != 2:
                raise InputError(f"tiles must be two numbers, down and across, not {tiles!r}.")
            tiles = whole_number("tiles", tiles[0], 1), whole_number("tiles", tiles[1], 1)
        rtol = settings.fraction("rtol", self.rtol)
        query = query_of(self.metric, self.top_k, self.threshold, self.diagonal, self.dtype)
        query = qualified(query, self.upper, self.absolute, self.shrink)
        query = restricted(query, self.mask, self.exclude, self.within)
        query = with_gaps(query, self.missing, self.min_periods)
        requirements = Requirements(scheme, stragglers, rtol, tiles, self.share_workers, query)
        requirements.check()
        return requirements

    @functools.cached_property
    def placement(self) -> Placement:
        memory = settings.memory(self.memory)
        scratch = Scratch.of(self.scratch, self.storage_options)
        if self.workers is None:
            least = settings.get("min-workers", self.min_workers)
            least = None if least is None else whole_number("min_workers", least, 1)
            return Placement(existing_client(self.client), None, memory, least, scratch)
        if self.client is not None:
            raise InputError("workers sizes a cluster of our own, so it cannot go with client.")
        return Placement(None, whole_number("workers", self.workers, 1), memory, None, scratch)
