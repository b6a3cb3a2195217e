"""A plan as users see it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

from gcepc_storage.matrices import hooks

from ..coding.scheme import Scheme


@dataclasses.dataclass(frozen=True, repr=False)
class Plan:
    """What `crossprod` would do, and what that should cost. `plan` returns one.

    Attributes
    ----------
    scheme : Scheme
    reason : str
        Why this scheme.
    workers, threads : int
        The cluster that was planned for.
    stragglers : int
        How many workers may stall for ever without any time-out being needed.
    bound : float
        The error bound on a healthy cluster; 0 if exact.
    error_scale : str
        What it is a fraction of, such as ‖a_i‖·‖b_j‖; nothing for a metric between −1 and 1.
    shape, dtype, sparse
        Of the product.
    entries, nbytes : int
        The answer's expected entries, and the bytes of its store.
    tiles : tuple of int
        The grid of output tiles: the paper's m and n.
    bands, rounds : int
        Ranges of the inner dimension, and coded products in all.
    memory, memory_allowed : int
        Bytes that a worker takes at most, its own process included, and its budget.
    bytes_read, bytes_moved : int
        Of operands, and of responses that pass through the store.
    retiled : tuple of str
        The operands that are first copied into column panels.
    staged : tuple of str
        Those of "a", "b", "mask", "exclude" and "out" whose files the workers cannot see, and
        which are copied through the scratch space.
    redundancy : float
        Multiplications on a healthy cluster, over those of the plain product.
    seconds : float
        The cost model's time. It is for fixed rates, and mostly within a factor of two.
    work : dict
        The model's seconds of one core, by activity.
    alternatives : tuple of (Scheme, float)
        The closest other schemes, with their seconds.
    order : {"largest", "smallest", "magnitude"}
        Which entries a selection takes for the best.
    metric, top_k, threshold, diagonal
        What was asked for.
    qualifiers : tuple of str
        The further arguments that shape the answer, such as "mask" or "upper".
    method : str
        How a task meets its operands: "panels", "rows", "slabs", "join", "scan", "search",
        "sieve", "listed" or "grouped".
    """

    scheme: Scheme
    reason: str
    workers: int
    threads: int
    stragglers: int
    bound: float
    shape: tuple[int, int]
    dtype: str
    sparse: bool
    entries: int
    nbytes: int
    tiles: tuple[int, int]
    bands: int
    rounds: int
    memory: int
    memory_allowed: int
    bytes_read: int
    bytes_moved: int
    retiled: tuple[str, ...]
    redundancy: float
    seconds: float
    work: dict[str, float]
    alternatives: tuple[tuple[Scheme, float], ...]
    metric: str = "dot"
    top_k: int | None = None
    order: str = "largest"
    threshold: float | None = None
    diagonal: bool = True
    method: str = "panels"
    error_scale: str = ""
    qualifiers: tuple[str, ...] = ()
    staged: tuple[str, ...] = ()
    _run: Callable[..., Any] | None = dataclasses.field(default=None, compare=False)

    def run(self, **changes: Any) -> Any:
        """Compute the product, and return it as `crossprod` does.

        Keyword arguments, such as `out` or `client`, replace those that `plan` was given. If
        the cluster or the operands differ from those planned for, the plan is made again.
        """
        assert self._run is not None
        return self._run(**changes)

    def to_dict(self) -> dict[str, Any]:
        """The plan as JSON values."""
        names = (field.name for field in dataclasses.fields(self) if field.name != "_run")
        others = [{"scheme": dataclasses.asdict(s), "seconds": t} for s, t in self.alternatives]
        plain = {name: getattr(self, name) for name in names}
        return plain | {"scheme": dataclasses.asdict(self.scheme), "alternatives": others}

    def __repr__(self) -> str:
        return str(hooks.render(self, "text"))

    def _repr_html_(self) -> str | None:
        return hooks.render(self, "html")
