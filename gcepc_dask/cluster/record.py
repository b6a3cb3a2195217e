"""What happened in a run, for the report and for live displays."""

from __future__ import annotations

import collections
import dataclasses
import time
from collections.abc import Callable
from typing import Any

from .round import Attempt, Round

TIMELINE_LIMIT = 20_000
"""Tasks and decodes that are kept one by one, so that the client's memory stays bounded."""

_COMPILING = "compiling kernels, which later runs will find ready"


@dataclasses.dataclass
class Record:
    """Times are seconds since the run began. `watcher` is called whenever the loop turns."""

    watcher: Callable[[Record], None] | None = None
    began: float = dataclasses.field(default_factory=time.monotonic)
    stage: str = "starting"
    stage_began: float = 0.0
    steps_done: int = 0
    steps: int = 0
    """The stage's rounds, where known."""
    tiles_done: int = 0
    tiles: int = 0
    tiles_resumed: int = 0
    compiling: int = 0
    """How many of our kernels this process is compiling."""
    dashboard: str | None = None
    """The dashboard's address, if the run started its own cluster."""
    coded: Round | None = None
    """The oldest open round of products, or else the last."""
    late: set[str] = dataclasses.field(default_factory=set)
    """The workers that are late now."""
    silent: dict[str, float] = dataclasses.field(default_factory=dict)
    """The workers that send no heartbeats now, and for how long they have not."""
    names: dict[str, str] = dataclasses.field(default_factory=dict)
    """By address, the workers' own names, where they say more."""
    workers: dict[str, collections.Counter[str]] = dataclasses.field(default_factory=dict)
    stragglers: dict[str, str] = dataclasses.field(default_factory=dict)
    silences: dict[str, float] = dataclasses.field(default_factory=dict)
    """Like `stragglers`, it is filled in at the end."""
    timeline: collections.deque[dict[str, Any]] = dataclasses.field(
        default_factory=lambda: collections.deque(maxlen=TIMELINE_LIMIT)
    )
    decodes: collections.deque[dict[str, Any]] = dataclasses.field(
        default_factory=lambda: collections.deque(maxlen=TIMELINE_LIMIT)
    )
    bound: float = 0.0
    amplification: float = 1.0

    def now(self) -> float:
        return time.monotonic() - self.began

    def begin_stage(self, stage: str, steps: int = 0) -> None:
        self.stage, self.stage_began, self.steps, self.steps_done = stage, self.now(), steps, 0
        self.show()

    def show(self) -> None:
        if watcher := self.watcher:
            watcher(dataclasses.replace(self, stage=_COMPILING) if self.compiling else self)

    def ended(self, attempt: Attempt) -> None:
        round_, end = attempt.round, attempt.ended
        assert round_ is not None and end is not None
        self.workers.setdefault(attempt.worker, collections.Counter())[attempt.outcome] += 1
        self.timeline.append(
            {
                "worker": attempt.worker,
                "stage": round_.stage,
                "round": round_.number,
                "slot": attempt.slot,
                "spare": attempt.spare,
                "start": attempt.sent,
                "end": end,
                "outcome": attempt.outcome,
            }
        )

    def decoded(self, round_: Round) -> dict[str, Any]:
        decoding = round_.decoding
        assert decoding is not None
        self.bound = max(self.bound, decoding.bound)
        self.amplification = max(self.amplification, decoding.amplification)
        self.decodes.append(
            {
                "round": round_.number,
                "time": self.now(),
                "responses": len(round_.answers),
                "used": len(decoding.slots),
                "amplification": decoding.amplification,
            }
        )
        return self.decodes[-1]
