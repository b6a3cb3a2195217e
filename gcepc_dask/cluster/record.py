"""What happened in a run, for the report and for live displays."""

from __future__ import annotations

import collections
import dataclasses
import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any

from .round import Attempt, Round

TIMELINE_LIMIT = 20_000
"""Tasks and decodes that are kept one by one, so that the client's memory stays bounded."""

# Overtaken by tasks this many times quicker, beyond the jitter of a round trip, is straggling.
_OVERTAKEN, _JITTER = 2.0, 0.1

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
    workers: dict[str, collections.Counter[str]] = dataclasses.field(default_factory=dict)
    stragglers: dict[str, str] = dataclasses.field(default_factory=dict)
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
        taken = round_.seconds_taken() if attempt.outcome == "withdrawn" else None
        if taken is not None and end - attempt.sent > _OVERTAKEN * taken + _JITTER:
            self.stragglers.setdefault(attempt.worker, "overtaken")

    def name_stragglers(self, unheard: list[str], running_at: Mapping[str, float]) -> None:
        """Settle the list at the end of a run, now that it is known how long tasks take.

        A worker that was running after its last task was due is not frozen, only "slow".
        """
        taken = collections.defaultdict(list)
        for task in self.timeline:
            if task["outcome"] == "used":
                taken[task["stage"]].append(task["end"] - task["start"])
        usual = {stage: statistics.median(seconds) for stage, seconds in taken.items()}
        slow = {
            task["worker"]
            for task in self.timeline
            if task["end"] - task["start"] > _OVERTAKEN * usual.get(task["stage"], 0) + _JITTER
        }
        for worker in unheard:
            asked = min((t["start"] for t in self.timeline if t["worker"] == worker), default=0)
            if self.now() - asked > _OVERTAKEN * max(usual.values(), default=0):
                self.stragglers[worker] = "silent"
        last = {task["worker"]: task for task in self.timeline}
        due = {
            worker: task["start"] + _OVERTAKEN * usual.get(task["stage"], 0)
            for worker, task in last.items()
            if task["outcome"] not in ("used", "unused")
        }
        # Some were late only by a poor estimate: the others took as long.
        for worker, how in list(self.stragglers.items()):
            if how == "late" and worker not in slow and worker not in self.late:
                del self.stragglers[worker]
            elif how != "lost" and running_at.get(worker, 0) > due.get(worker, 0):
                self.stragglers[worker] = "slow"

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
