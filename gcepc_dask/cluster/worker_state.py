"""One worker's books: what it has under way, and how much more it may have."""

from __future__ import annotations

import dataclasses
import math

from .round import Attempt

# After so many prompt answers, each further one earns a worker one more attempt ahead.
_PROOF = 6
_MOST_AHEAD_PER_LANE = 32
# Seconds, queueing included.
_PROMPT = 0.3


@dataclasses.dataclass
class WorkerState:
    lanes: int
    attempts: dict[Attempt, None] = dataclasses.field(default_factory=dict)
    admitted: bool = False
    heard: bool = False
    first_asked: float = math.inf
    queues: bool = False
    """Whether it keeps tasks beyond its lanes waiting."""
    ahead: int = 0
    """How many attempts it may have beyond its lanes."""
    _prompt: int = 0

    @property
    def is_unheard(self) -> bool:
        return bool(self.attempts) and not self.heard

    def begin(self, attempt: Attempt) -> None:
        self.attempts[attempt] = None
        self.first_asked = min(self.first_asked, attempt.sent)

    def earn(self, short: bool, seconds: float) -> int:
        """Note an answer to a task that was `short` or not. Returns what `ahead` may be now."""
        most = _PROOF + _MOST_AHEAD_PER_LANE * self.lanes if short and self.queues else 0
        self._prompt = max(0, min(self._prompt + (1 if seconds < _PROMPT else -1), most))
        return max(0, self._prompt - _PROOF)

    def has_room(self, filling: bool) -> bool:
        """Attempts ahead are topped up once half have gone, so that many can travel together."""
        return len(self.attempts) < self.lanes + (self.ahead if filling else self.ahead // 2)
