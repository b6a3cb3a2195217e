"""A plan as users see it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from gcepc_storage import presentation

from ..coding.scheme import Scheme, kind_of, mixes
from .planner import Choice
from .workload import Resources


@dataclasses.dataclass(frozen=True, repr=False)
class Plan:
    """What `crossprod` would do, and what that should cost. `gcepc.plan` returns one.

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
        The error bound on a healthy cluster, as a fraction of ‖a_i‖·‖b_j‖; 0 if exact.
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
    redundancy : float
        Multiplications on a healthy cluster, over those of the plain product.
    seconds : float
        The cost model's time. It ranks plans; your hardware has its own pace.
    work : dict
        The model's seconds of one core, by activity.
    alternatives : tuple of (Scheme, float)
        The closest other schemes, with their seconds.
    metric, top_k, threshold, diagonal
        What was asked for.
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
    threshold: float | None = None
    diagonal: bool = True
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
        return str(presentation.render(self, "text"))

    def _repr_html_(self) -> str | None:
        return presentation.render(self, "html")


def plan_of(
    ranked: Sequence[Choice],
    resources: Resources,
    stragglers: int,
    forced: bool,
    entries: float | None = None,
) -> Plan:
    """`entries` are those of the answer, where they are better known than from the profiles."""
    layout, cost = ranked[0].layout, ranked[0].cost
    load, scheme = layout.load, layout.scheme
    entries = round(load.answer_entries if entries is None else entries)
    groups, sparse = layout.group_count, load.sparse_answer
    offsets = 8 * layout.tile_count * load.a.width // len(layout.a_panels) * sparse
    # Only the tiles on and above the diagonal are stored.
    stored = entries * float(cost.kept)
    sides = zip((load.a, load.b), layout.retile, strict=True)
    return Plan(
        scheme=scheme,
        reason=_reason(ranked, forced),
        workers=resources.workers,
        threads=resources.threads,
        stragglers=stragglers,
        bound=ranked[0].bound,
        shape=load.shape,
        dtype=str(layout.numerics.dtype),
        sparse=sparse,
        entries=entries,
        nbytes=round(stored * (layout.numerics.dtype.itemsize + 4 * sparse)) + offsets,
        tiles=(len(layout.a_panels), len(layout.b_panels)),
        bands=len(layout.bands),
        rounds=groups * len(layout.bands),
        memory=layout.worker_bytes,
        memory_allowed=resources.memory,
        bytes_read=int(sum(read[1] for read in cost.reads)),
        bytes_moved=int(cost.bytes_moved),
        retiled=tuple(dict.fromkeys(side.name for side, again in sides if again)),
        redundancy=float(cost.tasks * cost.multiplications) / load.products
        if load.products
        else 1.0,
        seconds=float(cost.seconds),
        work={name: float(seconds) for name, seconds in cost.work.items()},
        metric=load.query.metric,
        top_k=load.query.top_k,
        threshold=load.query.threshold,
        diagonal=load.query.diagonal,
        alternatives=tuple((c.layout.scheme, float(c.cost.seconds)) for c in ranked[1:4]),
    )


def _reason(ranked: Sequence[Choice], forced: bool) -> str:
    chosen, rival = ranked[0], ranked[1] if len(ranked) > 1 else None
    numerics = chosen.layout.numerics
    if rival is None:
        if forced:
            return "The scheme was given."
        if numerics.query.selects:
            return "Unmixed tasks can select as they go, and write no partial sums."
        if not numerics.finite:
            return "Mixing would spread the NaN or infinity in the operands."
        return "No scheme that mixes fits this many workers and the accuracy asked for."
    ratio = float(rival.cost.seconds / chosen.cost.seconds)
    comparison = f"{kind_of(rival.layout.scheme)} would take {ratio:.2g}× as long"
    if forced:
        return f"The scheme was given; {comparison}."
    more = {name: rival.cost.work[name] - own for name, own in chosen.cost.work.items()}
    cause = max(more, key=lambda name: float(more[name]))
    why = f"with more {cause}" if more[cause] > 0.01 * chosen.cost.seconds else "in more tasks"
    if mixes(chosen.layout.scheme):
        return f"Mixing is fastest here: {comparison}, {why}."
    return (
        f"Unmixed tasks are fastest, and spare copies use only idle workers: {comparison}, {why}."
    )
