"""A run's state at one moment, as the live displays show it."""

from __future__ import annotations

import dataclasses
import sys
from typing import NamedTuple

from ..cluster.record import Record
from ..cluster.round import Round
from .units import counted, duration
from .workers import no_heartbeat, worker_name

_DOING = {
    "staging": "staging the operands",
    "profile": "measuring the operands",
    "retile": "re-tiling",
    "moments": "measuring columns",
    "ranking": "ranking the values",
    "join": "dealing rows to panels",
    "sample": "sampling the answer",
    "check": "checking earlier tiles",
    "product": "multiplying",
    "encode": "encoding",
    "verify": "verifying",
    "scores": "computing scores",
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
    silent: dict[str, str]
    """By their names, what there is to say of the workers whose heartbeats have stopped."""
    late: list[str]
    """The others that have passed a deadline."""
    dashboard: str | None
    groups: list[list[Slot]]
    """The slots of the oldest open round of products, or else of the last."""

    def warnings(self, most: int) -> list[str]:
        """Such as "node1: no heartbeat for 6 s", for so many workers."""
        found = [f"{name}: {words}" for name, words in self.silent.items()]
        found += [f"{name}: late" for name in self.late]
        if len(found) > most:
            found[most:] = [f"{len(found) - most:,} more stalled or late"]
        return found


def status_of(record: Record) -> Status:
    """This may be called while another thread changes `record`, so it loops over copies only."""
    now, done, steps, round_ = record.now(), record.steps_done, record.steps, record.coded
    finished, silent, names = record.stage == "done", record.silent, record.names
    # Until a task of the stage has ended, deadlines rest on a guess, and kernels are being loaded.
    late = record.late.copy() if done and not finished else set()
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
        silent={worker_name(w, names): no_heartbeat(silent[w]) for w in sorted(silent)},
        late=sorted(worker_name(address, names) for address in late - silent.keys()),
        dashboard=record.dashboard if served and running else None,
        groups=_groups(round_, late | silent.keys(), names) if round_ else [],
    )


def _groups(round_: Round, late: set[str], names: dict[str, str]) -> list[list[Slot]]:
    scheme = round_.code.scheme
    slots = [Slot("not needed")] * scheme.workers
    for attempt in round_.running.copy():
        state = "late" if attempt.worker in late else "working"
        slots[attempt.slot] = Slot(state, worker_name(attempt.worker, names))
    for slot, attempt in round_.answers.copy().items():
        slots[slot] = Slot("answered", worker_name(attempt.worker, names))
    return [slots[i : i + scheme.group_size] for i in range(0, len(slots), scheme.group_size)]
