"""A run's state at one moment, as the live displays show it."""

from __future__ import annotations

import dataclasses
import sys
from typing import NamedTuple

from ..cluster.record import Record
from ..cluster.round import Round
from .units import counted, duration

_DOING = {
    "staging": "staging the operands",
    "profile": "measuring the operands",
    "retile": "re-tiling",
    "norms": "measuring columns",
    "moments": "measuring columns",
    "join": "dealing rows to panels",
    "sample": "sampling the answer",
    "check": "checking earlier tiles",
    "product": "multiplying",
    "encode": "encoding",
    "verify": "verifying",
}


class Slot(NamedTuple):
    state: str
    """One of "answered", "working", "late" and "not needed"."""
    worker: str = ""


@dataclasses.dataclass(frozen=True)
class Status:
    stage: str
    detail: str
    fraction: float | None
    """Of the stage, where that is known."""
    late: list[str]
    dashboard: str | None
    groups: list[list[Slot]]
    """The slots of the oldest open round of products, or else of the last."""


def status_of(record: Record) -> Status:
    """This may be called while another thread changes `record`, so it loops over copies only."""
    now, done, steps, round_ = record.now(), record.steps_done, record.steps, record.coded
    finished, late = record.stage == "done", record.late.copy()
    words, resumed = [], 0.0
    if record.tiles and record.stage in ("product", "done"):
        words.append(f"{record.tiles_done:,} of {counted(record.tiles, 'tile')}")
        # Tiles alone would stand still through a tall product, and rounds end before decoding.
        done += record.tiles_done - record.tiles_resumed
        steps += record.tiles - record.tiles_resumed
        resumed = record.tiles_resumed / record.tiles
    elif steps:
        words.append(f"{done:,} of {steps:,}")
    words.append(duration(now))
    if 0 < done < steps:
        words.append(f"about {duration((now - record.stage_began) * (steps - done) / done)} left")
    # The scheduler of our own cluster is in this process, and loads this only if Bokeh suits it.
    served = "distributed.dashboard.scheduler" in sys.modules
    # A product's cluster has closed by the end, whereas an operator's stays.
    running = not (finished and record.tiles)
    return Status(
        stage=_DOING.get(record.stage, record.stage),
        detail=", ".join(words),
        fraction=1.0
        if finished
        else resumed + (1 - resumed) * min(1.0, done / steps)
        if steps
        else None,
        late=sorted(late),
        dashboard=record.dashboard if served and running else None,
        groups=_groups(round_, late) if round_ else [],
    )


def _groups(round_: Round, late: set[str]) -> list[list[Slot]]:
    scheme = round_.code.scheme
    slots = [Slot("not needed")] * scheme.workers
    for attempt in round_.running.copy():
        slots[attempt.slot] = Slot("late" if attempt.worker in late else "working", attempt.worker)
    for slot, attempt in round_.answers.copy().items():
        slots[slot] = Slot("answered", attempt.worker)
    return [slots[i : i + scheme.group_size] for i in range(0, len(slots), scheme.group_size)]
